"""What the two ends of each coded link remember."""

import math

import torch

from ...backends import Link

_COMMON = "common"
_JUMP = 4
"""``z`` has jumped if it is this many times further from a reference than it has lately been."""
_FIRST_REACH, _LEAST_REACH = 1 / 8, 1 / 128
"""Shares of the reference's norm. Within the least, coding errs no more than rounding to bfloat16 does."""


class References:
    """A reference ``r`` for each link that starts or ends here. The tensors are replaced, and never changed.

    Coding errs in proportion to ``z - r``. So each outgoing link also has a *reach*: the distance beyond which ``z``
    has jumped, as after a load, and is better sent in full.
    """

    def __init__(self, dtype: torch.dtype) -> None:
        self.dtype = dtype
        self.tensors: dict[str, torch.Tensor] = {}
        self.reaches: dict[str, float] = {}

    def get(self, side: str, link: Link) -> torch.Tensor | None:
        """``side`` is "out" or "in". A link that has not been used has the common reference, if there is one."""
        names = (_name(side, link), _COMMON, f"{side} {_COMMON}")  # the last occurs only in states of format 2
        return next((self.tensors[name] for name in names if name in self.tensors), None)

    def set(self, side: str, link: Link, reference: torch.Tensor) -> None:
        self.tensors[_name(side, link)] = reference

    def start_from(self, common: torch.Tensor) -> None:
        """Every node holds the row ``common``, and no round is in flight."""
        self.tensors = {_COMMON: common.to(self.dtype, copy=True)}

    def clear(self) -> None:
        """For when the links have other ends."""
        self.tensors, self.reaches = {}, {}

    def within_reach(self, link: Link, distance: float, norm: float) -> bool:
        """Whether ``z``, at ``distance`` from an outgoing reference of that ``norm``, can be coded against it."""
        first = _FIRST_REACH * norm if norm else math.inf
        return distance <= self.reaches.get(_name("out", link), first)

    def adapt_reach(self, link: Link, distance: float, norm: float) -> None:
        """It shrinks slowly. It at most doubles, so that the wake of a jump goes in full too, but no lasting change."""
        name = _name("out", link)
        old = self.reaches.get(name, _FIRST_REACH * norm)
        wanted = min(_JUMP * distance, 2 * old) if name in self.reaches else _JUMP * distance
        if reach := max(wanted, 0.9 * old, _LEAST_REACH * norm):
            self.reaches[name] = reach


def _name(side: str, link: Link) -> str:
    return f"{side} {link[0]}>{link[1]}"
