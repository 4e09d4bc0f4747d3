"""The main example's problem in every mode, on four simulated nodes, which follow the same rule as real ranks."""

import argparse
from typing import Any

import torch
from harness.tasks import MU, Logistic, data
from torch.nn.functional import cross_entropy

from torch_gradpush import GradientPush, Simulated

NODES, STEPS = 4, 3000
MODES: dict[str, dict[str, Any]] = {
    "none": {},
    "`wire_bits=2`": {"wire_bits": 2},
    "`tracking=True`": {"tracking": True},
    "`tracking=True, wire_bits=2`": {"tracking": True, "wire_bits": 2},
    "`delay=1`": {"delay": 1},
    "`delay=1, wire_bits=2`": {"delay": 1, "wire_bits": 2},
    "`delay=8`": {"delay": 8},
}


def worst_gap(task: Logistic, batches: torch.Tensor, options: dict[str, Any]) -> float:
    torch.manual_seed(0)
    weight, bias = (torch.stack([param.detach()] * NODES).requires_grad_() for param in task.model().parameters())
    optimizer = GradientPush([weight, bias], 0.5, MU, backend=Simulated(NODES), **options)
    for picked in batches:
        optimizer.zero_grad()
        logits = torch.baddbmm(bias[:, None], task.data.inputs[picked], weight.mT)
        (NODES * cross_entropy(logits.flatten(0, 1), task.data.labels[picked].flatten())).backward()
        optimizer.step()
    with optimizer.averaged():
        return max(task.score(row) for row in torch.cat([weight.flatten(1), bias], dim=1).detach())


def report(args: argparse.Namespace) -> str:
    columns = {}
    for name, title in (("digits", "digits"), ("fashion-mnist", "Fashion-MNIST")):
        (task := Logistic(dataset=name)).load(args.data_dir)
        for split, kind in (("iid", "IID"), ("label", "non-IID")):
            shards = [data.shard(task.data.labels, node, NODES, split) for node in range(NODES)]
            steps = [
                [data.batch(rows, node, step, 64) for node, rows in enumerate(shards)] for step in range(1, STEPS + 1)
            ]
            batches = torch.stack([torch.stack(step) for step in steps])
            columns[f"{title}, {kind}"] = [f"{worst_gap(task, batches, options):.1e}" for options in MODES.values()]
    rows = [["Options", *columns], ["---", *["--:"] * len(columns)], *zip(MODES, *columns.values())]
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)
