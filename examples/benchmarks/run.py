"""Gradient-push beside its rivals. docs/benchmarks.md has the method and the results.

sudo python examples/benchmarks/run.py
"""

import argparse
import json
import signal
import sys
from pathlib import Path

import torch
from harness import hosts
from learning import contests, convergence, fine_tuning, label_skew, lr_rule, non_iid, site_lora, turnover
from timing import costs, frameworks, gpu, overheads, real_size, site_costs

OTHERS = {
    "coding": costs.coding,
    "real-size": real_size.report,
    "site-races": site_costs.races,
    "site-size": site_costs.real_size,
    "site-distance": site_costs.distance,
    "site-ranks": site_costs.two_ranks,
    "gpu": gpu.report,
    "site-lora": site_lora.report,
    "many-sites": site_costs.many,
    "fine-tuning": fine_tuning.report,
    "label-skew": label_skew.report,
    "flower": label_skew.against_flower,
    "lr-rule": lr_rule.report,
    "non-iid": non_iid.report,
    "round-trips": costs.round_trips,
    "watching": costs.watching,
    "start-up": costs.start_up,
    "frameworks": frameworks.report,
    "churn": turnover.report,
    "convergence": convergence.report,
    "overheads": overheads.report,
}
WITHOUT_ROOT = {"stragglers", "start-up", "frameworks", "convergence", "overheads", "lr-rule", "label-skew", "gpu"}


def main() -> None:
    parts = [*contests.CONTESTS, *OTHERS]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--data-dir", default="data", help="where Fashion-MNIST is, or is downloaded to")
    parser.add_argument("--device", choices=["cpu", "cuda"], default="cpu", help="for the part called gpu")
    parser.add_argument("--out", type=Path, default=Path("benchmark-results"))
    args = parser.parse_args()
    if {*args.only} - WITHOUT_ROOT and not hosts.available():
        parser.error(f"slow links need root and iproute2. Without them: --only {' '.join(sorted(WITHOUT_ROOT))}")
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))  # so that the hosts are removed
    args.out.mkdir(parents=True, exist_ok=True)
    torch.set_num_threads(1)

    for part in args.only:
        text = OTHERS[part](args) if part in OTHERS else hold_contest(part, args)
        (args.out / f"{part}.md").write_text(text + "\n")
        print(f"## {part}\n\n{text}\n", flush=True)


def hold_contest(name: str, args: argparse.Namespace) -> str:
    contest = contests.CONTESTS[name]
    contest.course.task.load(args.data_dir)
    results = contests.hold(contest)
    (args.out / f"{name}.json").write_text(json.dumps(results))
    contests.plot(contest, results, args.out / f"{name}.png")
    return contests.table(contest, results)


if __name__ == "__main__":
    main()
