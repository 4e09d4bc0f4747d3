"""The types of the commands' arguments."""

import argparse
import math
from collections.abc import Callable
from pathlib import Path

from ..errors import check_path


def at_least(kind: Callable[[str], float], least: float) -> Callable[[str], float]:
    def parse(text: str) -> float:
        try:
            if least <= (value := kind(text)) < math.inf:
                return value
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(
            f"{text!r} is not {'an integer' if kind is int else 'a number'} of at least {least}"
        )

    return parse


def folder(text: str) -> Path:
    try:
        return check_path(text, "use one, and copy it afterwards")
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None
