"""``gradpush key``."""

import argparse

from ..key import new_key


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """There are none."""


def run(options: argparse.Namespace) -> int:
    print(new_key())
    return 0
