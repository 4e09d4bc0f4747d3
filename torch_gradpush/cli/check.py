"""``gradpush check``."""

import argparse

from .. import check
from .arguments import at_least


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--device", choices=["cpu", "cuda"], help="(default: cuda if each rank has a GPU)")
    parser.add_argument("--backend", choices=["gloo", "nccl"], help="(default: nccl for cuda, else gloo)")
    for flag, default, text in (
        ("--parameters", 25e6, "the size of your model, for the advice"),
        ("--step-time", 0.2, "its seconds of compute a step"),
        ("--timeout", 55, "seconds after which the whole check fails"),
    ):
        parser.add_argument(flag, type=at_least(float, 1e-6), default=default, help=f"{text} (default: {default:g})")


def run(options: argparse.Namespace) -> int:
    return check.run(options.device, options.backend, options.parameters, options.step_time, options.timeout)
