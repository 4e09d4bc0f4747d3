"""Which lr GossipDataParallel needs to match DDP after equal steps, with the same total batch."""

import argparse
import statistics
import sys

from contenders.methods import ONE_LINE
from harness.race import Course, race
from harness.tasks import LanguageModel, LanguageModelUnderSGD

from learning.contests import final_score

_TOTAL_BATCH, _STEPS = 16, 1000
_SETTINGS = [("AdamW", LanguageModel(), 1e-3), ("AdamW", LanguageModel(), 4e-3), ("SGD", LanguageModelUnderSGD(), 0.1)]


def _loss(task: LanguageModel, ranks: int, method: str, lr: float) -> str:
    """Four ranks, which the README quotes, get three seeds."""
    task.batch_size = _TOTAL_BATCH // ranks
    course = Course("", task, 3600, steps=_STEPS, ranks=ranks, marks=1)
    scores = [final_score(course, race(course, None, method, lr, {}, seed)) for seed in range(3 if ranks == 4 else 1)]
    print(f"{method}, {ranks} ranks, lr {lr:.3g}: {scores}", file=sys.stderr)
    return f"{statistics.mean(scores):.3f}"


def report(args: argparse.Namespace) -> str:
    rows = [
        "| optimizer | DDP's lr | DDP | 2 ranks: same lr | the rule's | 4 ranks | the rule's | 8 ranks | the rule's |"
    ]
    rows.append("|---|" + "--:|" * 8)
    for name, task, lr in _SETTINGS:
        task.load(args.data_dir)
        cells = [_loss(task, 4, "DDP", lr)]
        cells += [
            _loss(task, ranks, ONE_LINE, lr * factor)
            for ranks in (2, 4, 8)
            for factor in (1, ranks**0.5 if name == "AdamW" else 2**0.5)
        ]
        rows.append(f"| {name} | {lr:g} | {' | '.join(cells)} |")
    return "\n".join(rows)
