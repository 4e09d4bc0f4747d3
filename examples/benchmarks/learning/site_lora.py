"""LoRA on distilgpt2 under Trainer, on three sites with their own texts. The model comes from the Hugging Face hub."""

import argparse
import sys
import tempfile
import time
from multiprocessing.process import BaseProcess
from pathlib import Path
from pydoc_data.topics import topics
from typing import Any

import torch
from harness import hosts
from harness.race import context, wait_for
from harness.tasks import text

from torch_gradpush.key import new_key

_NAME = "distilbert/distilgpt2"
_CONTEXT, _BATCH, _HELD_OUT_ROWS = 48, 2, 24
_TEXTS = ("code", "manual", "licences")
_STEPS, _SLEEP_SECONDS = (90, 60, 45), (0.0, 0.2, 0.6)
_SAVE_EVERY = 15


def _rows() -> list[torch.Tensor]:
    """Return each text's rows, shuffled. The last ones are held out."""
    from transformers import AutoTokenizer

    licences = "".join(
        Path("/usr/share/common-licenses", name).read_text() for name in ("GPL-3", "Apache-2.0", "MPL-2.0")
    )
    tokenizer, all_rows = AutoTokenizer.from_pretrained(_NAME), []
    for words, steps in zip((text.standard_library()[:2_000_000], "".join(topics.values()), licences), _STEPS):
        tokens = torch.tensor(tokenizer(" ".join(words.split()), verbose=False).input_ids)
        rows = tokens[: len(tokens) // _CONTEXT * _CONTEXT].view(-1, _CONTEXT)
        order = torch.randperm(len(rows), generator=torch.Generator().manual_seed(0))
        all_rows.append(rows[order[: steps * _BATCH + _HELD_OUT_ROWS]])
    return all_rows


def _train(folder: Path, rows: torch.Tensor, held_out: list[torch.Tensor], site: dict[str, Any] | None = None) -> None:
    """Train on ``rows``, from a checkpoint if ``folder`` has one, and write the held-out losses there."""
    from peft import LoraConfig, get_peft_model
    from transformers import AutoModelForCausalLM, Trainer, TrainingArguments

    from torch_gradpush.integrations.transformers import SiteCallback

    torch.set_num_threads(1)
    torch.manual_seed(0)
    sys.stdout = sys.stderr
    lora = LoraConfig(r=8, lora_alpha=16, target_modules=["c_attn", "c_fc"], fan_in_fan_out=True)
    model, callbacks = get_peft_model(AutoModelForCausalLM.from_pretrained(_NAME), lora), []
    if site:
        hosts.enter(site.pop("host"))
        seconds = site.pop("sleep")
        model.register_forward_pre_hook(lambda module, _: time.sleep(seconds * module.training))
        callbacks.append(SiteCallback(**site))
    settings = {"num_train_epochs": 1, "per_device_train_batch_size": _BATCH, "learning_rate": 2e-3}
    args = TrainingArguments(
        str(folder), use_cpu=True, save_steps=_SAVE_EVERY, report_to=[], disable_tqdm=True, **settings
    )
    if len(rows):
        trainer = Trainer(
            model, args, train_dataset=[{"input_ids": row, "labels": row} for row in rows], callbacks=callbacks
        )
        trainer.train(resume_from_checkpoint=any(folder.glob("checkpoint-*")) or None)
    with torch.no_grad():
        losses = [model.eval()(part, labels=part).loss.item() for part in held_out]
    folder.mkdir(exist_ok=True)
    (folder / "losses").write_text(" | ".join(f"{loss:.3f}" for loss in [*losses, sum(losses) / len(losses)]))


def report(args: argparse.Namespace) -> str:
    all_rows, key = _rows(), new_key()
    own, held_out = [rows[:-_HELD_OUT_ROWS] for rows in all_rows], [rows[-_HELD_OUT_ROWS:] for rows in all_rows]
    with tempfile.TemporaryDirectory() as name, hosts.shaped_hosts(3, "5mbit", "16kb") as names:
        root = Path(name)

        def start(title: str, rows: torch.Tensor, site: dict[str, Any] | None = None) -> BaseProcess:
            process = context.Process(target=_train, args=(root / title, rows, held_out, site), daemon=True)
            process.start()
            return process

        def start_site(index: int) -> BaseProcess:
            place = {"peers": [f"{hosts.address(0)}:29400"]} if index else {"listen": ":29400"}
            settings = {"host": names[index], "sleep": _SLEEP_SECONDS[index], "key": key, "name": _TEXTS[index]}
            return start(f"site with the {_TEXTS[index]}", own[index], place | settings | {"min_sites": 2})

        def wait_for_checkpoint(index: int, step: int) -> None:
            path = root / f"site with the {_TEXTS[index]}" / f"checkpoint-{step}" / "trainer_state.json"
            wait_for(path.exists, sites, 600)

        sites = [start_site(0), start_site(1)]
        wait_for_checkpoint(0, _SAVE_EVERY)
        sites.append(start_site(2))
        wait_for_checkpoint(1, 2 * _SAVE_EVERY)
        time.sleep(2)
        sites[1].kill()
        sites[1] = start_site(1)
        wait_for(lambda: all(site.exitcode == 0 for site in sites), sites, 600)
        others = [start("one process with all the texts", torch.cat(own)), start("no training", own[0][:0])]
        others += [start(f"the {title} alone", rows) for title, rows in zip(_TEXTS, own)]
        wait_for(lambda: all(other.exitcode == 0 for other in others), others, 900)
        lines = [f"| {path.parent.name} | {path.read_text()} |" for path in sorted(root.glob("*/losses"))]
    return "\n".join([f"| held-out loss | {' | '.join(_TEXTS)} | mean |", "|---|--:|--:|--:|--:|", *lines])
