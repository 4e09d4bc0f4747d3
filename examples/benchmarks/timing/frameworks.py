"""Ranks that stall, under Lightning and Trainer and in a bare loop. Sleeps stand in for compute."""

import argparse
import os
import random
import statistics
import tempfile
import time

import torch
import torch.distributed as dist
from torch import nn

from timing.costs import measure
from torch_gradpush import GradientPush

RANKS, STEPS, OPTIONS = 3, 100, {"delay": 4}
ROWS = [{"input_ids": row, "labels": row} for row in torch.arange(RANKS * STEPS * 8).view(-1, 8) % 16]


class Clock:
    """Stalls in each forward of ``model``, and times the steps after the first few."""

    def __init__(self, model: nn.Module) -> None:
        self._chance, self._times = random.Random(dist.get_rank()), []
        model.register_forward_pre_hook(self._tick)

    def _tick(self, *_: object) -> None:
        self._times.append(time.perf_counter())
        time.sleep(0.02 + 0.1 * (self._chance.random() < 0.1))

    @property
    def seconds(self) -> float:
        return self._times[-1] - self._times[5]


def batch_norm_model() -> nn.Module:
    return nn.Sequential(nn.Linear(8, 16), nn.BatchNorm1d(16), nn.Linear(16, 1))


def gpt2() -> nn.Module:
    from transformers import GPT2Config, GPT2LMHeadModel

    return GPT2LMHeadModel(GPT2Config(vocab_size=16, n_positions=8, n_embd=16, n_layer=1, n_head=2)).train()


def bare(language: bool) -> float:
    model = gpt2() if language else batch_norm_model()
    clock, optimizer = Clock(model), GradientPush.wrap(torch.optim.AdamW(model.parameters()), **OPTIONS)
    optimizer.connect(model)
    for row in ROWS[:STEPS]:
        optimizer.zero_grad()
        loss = (
            model(**{key: value[None] for key, value in row.items()}).loss
            if language
            else model(torch.randn(4, 8)).sum()
        )
        loss.backward()
        nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimizer.step()
    optimizer.synchronize(model)
    return clock.seconds


def in_lightning() -> float:
    import lightning

    from torch_gradpush.integrations.lightning import GradientPushStrategy

    class Module(lightning.LightningModule):
        def __init__(self) -> None:
            super().__init__()
            self.net = batch_norm_model()

        def training_step(self, batch: torch.Tensor) -> torch.Tensor:
            return self.net(batch).sum()

        def configure_optimizers(self) -> torch.optim.Optimizer:
            return torch.optim.AdamW(self.parameters())

    clock = Clock((module := Module()).net)
    quiet = dict.fromkeys(["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"], False)
    strategy = GradientPushStrategy(**OPTIONS)
    trainer = lightning.Trainer(
        strategy=strategy, accelerator="cpu", devices=RANKS, max_epochs=1, gradient_clip_val=1.0, **quiet
    )
    trainer.fit(module, torch.utils.data.DataLoader(torch.randn(4 * RANKS * STEPS, 8), 4))
    return clock.seconds


def in_trainer() -> float:
    from transformers import TrainingArguments

    from torch_gradpush.integrations.transformers import GradientPushTrainer

    clock = Clock(model := gpt2())
    with tempfile.TemporaryDirectory() as folder:
        quiet = {"report_to": [], "disable_tqdm": True, "save_strategy": "no", "use_cpu": True}
        arguments = TrainingArguments(folder, max_steps=STEPS, per_device_train_batch_size=1, **quiet)
        GradientPushTrainer(model, arguments, train_dataset=ROWS, gossip=OPTIONS).train()
    return clock.seconds


def _time_all(rank: int) -> list[float]:
    place = {"RANK": rank, "LOCAL_RANK": rank, "GROUP_RANK": 0, "WORLD_SIZE": RANKS, "LOCAL_WORLD_SIZE": RANKS}
    place |= {"TORCHELASTIC_RUN_ID": "benchmark", "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": 0, "OMP_NUM_THREADS": 1}
    os.environ |= {name: str(value) for name, value in place.items()}
    rounds = [(bare(False), in_lightning(), bare(True), in_trainer()) for _ in range(3)]
    return [statistics.median(times) for times in zip(*rounds)]


def report(args: argparse.Namespace) -> str:
    times = measure(RANKS, None, _time_all, 4).amax(0).tolist()
    rows = ["| framework | s | bare loop, s | ratio |", "|---|--:|--:|--:|"]
    for name, (plain, framed) in (("Lightning, BatchNorm model", times[:2]), ("Trainer, GPT-2", times[2:])):
        rows.append(f"| {name} | {framed:.2f} | {plain:.2f} | {framed / plain:.2f} |")
    return "\n".join(rows)
