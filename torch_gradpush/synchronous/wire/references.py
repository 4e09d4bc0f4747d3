"""What the two ends of each link remember, when shares are quantized to 2 or 4 bits."""

import math

import torch

from ...backends import Edge

End = tuple[str, Edge]
"""A link as one of its ends sees it: "out" or "in"."""

_COMMON = "common"
_JUMP = 4
"""``z`` has jumped if it is this many times further from a reference than it has lately been."""
_LEAST_THRESHOLD = 1 / 128
"""The least resend threshold, as a fraction of the reference's norm. Within it, quantizing errs less than bfloat16."""


class References:
    """A reference ``r`` for each link that starts or ends here. The tensors are replaced, and never changed in place.

    The quantizer's error is proportional to ``z - r``. So each outgoing link also has a resend threshold: the distance
    beyond which ``z`` has jumped, as after a load, and is better sent uncompressed.
    """

    first_threshold = 1 / 8
    """The resend threshold of a link with no history, as a fraction of the reference's norm."""

    def __init__(self, dtype: torch.dtype) -> None:
        self.dtype = dtype
        self.tensors: dict[str, torch.Tensor] = {}
        self.resend_thresholds: dict[str, float] = {}
        self.redrawn = False
        """Whether the graph has changed since the start, in which case a link with no reference is a new one."""

    def get(self, side: str, link: Edge) -> torch.Tensor | None:
        """Return the reference at the "out" or "in" side of a link.

        An unused link has the common one, if there is one.
        """
        return self.tensors.get(_name(side, link), self.tensors.get(_COMMON))

    def set(self, side: str, link: Edge, reference: torch.Tensor) -> None:
        self.tensors[_name(side, link)] = reference

    def start_from(self, common: torch.Tensor) -> None:
        """Give every link the reference ``common``. Every node must hold that row, with no round in flight."""
        self.tensors = {_COMMON: common.to(self.dtype, copy=True)}

    def clear(self) -> None:
        self.tensors, self.resend_thresholds = {}, {}

    def carry_over(self, origins: dict[End, End]) -> None:
        """Keep the references of the intact links after a change of the graph. No round may be in flight.

        ``origins`` has the earlier name of each such link. A new link takes the reference of the opposite one, which
        both of its ends hold too.
        """
        tensors = self.tensors
        self.clear()
        # The first threshold is generous, because the links' past says little about the new graph.
        self.redrawn, self.first_threshold = True, 1.0
        for end, (side, link) in origins.items():
            same, opposite = _name(side, link), _name("in" if side == "out" else "out", (link[1], link[0]))
            if same in tensors:
                self.tensors[_name(*end)] = tensors[same]
            elif opposite in tensors:
                self.tensors[_name(*end)] = tensors[opposite].clone()

    def checksum(self) -> int:
        """Return a checksum. Those of all nodes add up to 0 if the two ends of every link hold the same reference."""
        total = 0
        for name, tensor in self.tensors.items():
            if name != _COMMON:
                bits = int(tensor.view(torch.int16).sum(dtype=torch.int32))
                total += bits if name.startswith("out") else -bits
        return total

    def is_within_threshold(self, link: Edge, distance: float, norm: float) -> bool:
        """Return whether ``z``, at ``distance`` from an outgoing reference of that ``norm``, can be quantized against
        it.
        """
        first = self.first_threshold * norm if norm else math.inf
        return distance <= self.resend_thresholds.get(_name("out", link), first)

    def adapt_threshold(self, link: Edge, distance: float, norm: float) -> None:
        """Update the distance above which a message is sent uncompressed.

        The threshold shrinks slowly, and at most doubles with each message. So the few messages after a jump are still
        uncompressed, while a lasting rise in the size of the steps soon becomes normal.
        """
        name = _name("out", link)
        old = self.resend_thresholds.get(name, self.first_threshold * norm)
        wanted = min(_JUMP * distance, 2 * old) if name in self.resend_thresholds else _JUMP * distance
        if threshold := max(wanted, 0.9 * old, _LEAST_THRESHOLD * norm):
            self.resend_thresholds[name] = threshold


def _name(side: str, link: Edge) -> str:
    return f"{side} {link[0]}>{link[1]}"
