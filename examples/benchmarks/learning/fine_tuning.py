"""Fine-tuning the pretrained distilgpt2 on three hosts. The model is downloaded from the Hugging Face hub."""

import argparse
import sys
from dataclasses import dataclass, replace

import torch
from contenders.methods import ALONE, OURS
from harness.race import WARM_UP, Course, network, race
from harness.tasks import LanguageModel, text
from torch import nn
from torch.nn.utils import parameters_to_vector

from learning.contests import AUTO, final_score

_NAME = "distilbert/distilgpt2"
_CONTEXT, _HELD_OUT_ROWS, _STEPS = 64, 64, 40
_LRS = (1e-4, 2e-4)


class _Loss(nn.Module):
    def __init__(self) -> None:
        from transformers import AutoModelForCausalLM

        super().__init__()
        self.model = AutoModelForCausalLM.from_pretrained(_NAME).eval()  # a run this short needs no dropout

    def forward(self, rows: torch.Tensor) -> torch.Tensor:
        return self.model(rows, labels=rows, use_cache=False).loss


@dataclass
class Pretrained(LanguageModel):
    def load(self, data_dir: str) -> None:
        from transformers import AutoTokenizer

        tokens = torch.tensor(AutoTokenizer.from_pretrained(_NAME)(text.standard_library(), verbose=False).input_ids)
        rows = tokens[: len(tokens) // _CONTEXT * _CONTEXT].view(-1, _CONTEXT)
        held_out = torch.arange(len(rows)) % (len(rows) // _HELD_OUT_ROWS + 1) == 0
        self.rows, self.held_out = rows[~held_out], rows[held_out]

    def model(self) -> nn.Module:
        return _Loss()


def report(args: argparse.Namespace) -> str:
    task = Pretrained(batch_size=2)
    task.load(args.data_dir)
    free = Course("distilgpt2", task, seconds=600, steps=_STEPS, ranks=3, marks=1)
    entries = [
        (ALONE, "", replace(free, ranks=1), {}),
        ("DDP", "loopback", free, {}),
        (OURS, "50 Mbit/s", replace(free, rate="50mbit"), AUTO),
    ]
    rows = [f"| method | link | best lr | s a step | MB sent a step | held-out loss after {WARM_UP + _STEPS} steps |"]
    rows.append("|---|---|--:|--:|--:|--:|")
    for method, link, course, knobs in entries:
        trials = []
        with network(course) as names:
            for lr in _LRS:
                run = race(course, names, method, lr, knobs)
                trials.append((final_score(course, run), lr, run.step_ms, run.sent_kb))
                print(f"{method}, lr {lr:g}: {trials[-1][0]:.4g}", file=sys.stderr)
        loss, lr, step_ms, sent_kb = min(trials)
        rows.append(f"| {method} | {link} | {lr:g} | {step_ms / 1e3:.2f} | {sent_kb / 1e3:.1f} | {loss:.3f} |")
    before = task.score(parameters_to_vector(task.model().parameters()))
    return "\n".join([*rows, "", f"The pretrained model's held-out loss is {before:.3f}."])
