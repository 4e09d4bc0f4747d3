"""What can go wrong, and the argument checks that say so."""

import contextlib
import math
import numbers
import os
import re
import sys
from collections.abc import Iterable
from decimal import Decimal
from pathlib import Path
from typing import Any


class PeerError(RuntimeError):
    """Another rank has died, frozen or fallen out of step, or this rank has been dropped from the job.

    Attributes:
        peer: the node id of the rank at fault, which in a process group is its global rank.
        step: the step at which it was missed.
    """

    def __init__(self, message: str, peer: int, step: int) -> None:
        super().__init__(message)
        self.peer = peer
        self.step = step

    def __reduce__(self) -> tuple[type, tuple[str, int, int]]:
        return type(self), (str(self), self.peer, self.step)


class CheckpointError(RuntimeError):
    """A checkpoint could not be saved or loaded. Earlier checkpoints and the live model are untouched."""


def check_count(name: str, value: object, minimum: int) -> int:
    """Return a whole number of any type, such as ``1e4`` or one of NumPy's, as an int."""
    number = as_number(value)
    if not (minimum <= number < math.inf and number == int(number)):
        raise ValueError(f"{name} must be an integer of at least {minimum}, got {value!r}")
    return int(number)


def check_nonnegative(name: str, value: object) -> float:
    if not 0 <= (number := as_number(value)) < math.inf:
        raise ValueError(f"{name} must be a finite number of at least 0, got {value!r}")
    return number


def as_number(value: Any) -> float:
    """Return a real number of any type as Python's own, and anything else as NaN, which fails every comparison."""
    value = as_scalar(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Real | Decimal):
        return math.nan
    return value if isinstance(value, int) else float(value)


def as_scalar(value: Any) -> Any:
    """Return Python's own value for a scalar of NumPy's, or an array or tensor of one element."""
    return value.item() if hasattr(value, "item") and math.prod(value.shape) == 1 else value


def check_path(path: str | os.PathLike[str], for_a_url: str) -> Path:
    """Return a local path with ``~`` expanded. A URL is refused, with the advice ``for_a_url``."""
    # A Path has already lost one of a URL's two slashes. A scheme of one letter would be a drive of Windows.
    if re.match(r"[A-Za-z][A-Za-z0-9+.-]+(:/|::)", os.fspath(path)):
        raise ValueError(f"{os.fspath(path)} is a URL, and only a local or mounted directory works here: {for_a_url}")
    return Path(path).expanduser()


def check_memory(needed: float, what: str, fix: str) -> None:
    """Raise MemoryError if ``needed`` bytes cannot fit. The process would otherwise swap for minutes and be killed."""
    if needed > (limit := memory_limit()):
        raise MemoryError(f"{what} needs about {needed / 1e9:,.1f} GB and this machine has {limit / 1e9:.1f} GB: {fix}")


def memory_limit(cgroups: Path = Path("/sys/fs/cgroup"), membership: Path = Path("/proc/self/cgroup")) -> float:
    """Return the bytes that the host has, or fewer if a container or a batch system limits this process's cgroup."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if hasattr(os, "sysconf") else math.inf]
    for line in membership.read_text().splitlines() if membership.exists() else ():
        _, controllers, own = line.split(":", 2)
        for group in (Path(own), *Path(own).parents):
            # Version 2 of cgroups names no controller.
            file = cgroups / controllers / str(group)[1:] / ("memory.limit_in_bytes" if controllers else "memory.max")
            with contextlib.suppress(OSError, ValueError):
                limits.append(int(file.read_text()))
    return min(limits)


def listing(items: Iterable[object], most: int = 8) -> str:
    """Return the items as ``a, b, c and 12 more``, for messages."""
    names = [str(item) for item in items]
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")


def exit_error() -> BaseException | None:
    """Return the exception that is ending the program, if any. This is for code that runs at exit."""
    error = sys.exc_info()[1] or getattr(sys, "last_value", None)
    return None if isinstance(error, SystemExit) and not error.code else error


def first_difference(odd: dict[str, str], odd_name: str, usual: dict[str, str], usual_name: str) -> str:
    """Describe the first fact on which two ranks disagree, for an error message."""
    for key in usual | odd:
        if usual.get(key) != odd.get(key):
            return f"{key} is {odd.get(key, 'absent')} on {odd_name} but {usual.get(key, 'absent')} on {usual_name}"
    return f"{odd_name} lists its parameters in another order than {usual_name}"
