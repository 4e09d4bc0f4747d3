"""The two things that pairwise gossip needs: the parameters, and the neighbours."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import torch

from ..backends import Connection
from .device import Device
from .layout import Chunk, Layout


class Correction(NamedTuple):
    """What tracking learns from the correction ``c`` of a chunk."""

    chunk: Chunk
    blocks: list[int]
    """How many each tensor has in the chunk."""
    gains: list[float]
    """``h += gain * c``, with a gain for each tensor, or with none at all."""
    gamma: float
    """The offset moves towards ``gamma * c``."""


class Parameters(Protocol):
    """The tensors that are gossiped. Some chunks of them are a matrix on the ``device``, with a block in each row.

    Only ``largest_magnitude`` may wait for the device.
    """

    layout: Layout
    device: Device
    largest_magnitude: Callable[[], float]
    take_back_offset: Callable[[], None]

    @property
    def has_offset(self) -> bool: ...

    def prepare(self) -> None:
        """Get ready for corrections."""

    def correct(self, corrections: list[Correction], rows: torch.Tensor) -> None:
        """Add the ``rows`` to chunks that do not overlap."""

    def gather(
        self, chunks: list[Chunk], gradient_factors: dict[int, float] | None = None
    ) -> Callable[[], torch.Tensor]:
        """Copy the chunks, without tracking's offset, or else the gradients at some positions times their factors.

        The function returned gives that copy. On the CPU it may block, and any thread may call it.
        """


class Neighbour(NamedTuple):
    """A rank or site that this one exchanges with."""

    connection: Connection | None
    is_asked: bool
    """Whether this end makes the requests."""
    phase: float
    """A fraction that differs between the links of either end, so that they seldom want the same chunk at once."""


Neighbours = Callable[[], dict[int, Neighbour]]
"""A function that returns the present neighbours by node id. Their messages go to ``PairwiseGossip.receive``."""
