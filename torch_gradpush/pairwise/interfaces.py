"""The two things that pairwise gossip needs: the parameters, and the neighbours."""

from collections.abc import Callable, Iterator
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

    def correct(self, batches: list[list[Correction]], matrices: Iterator[torch.Tensor]) -> None:
        """Add a matrix to each batch of chunks, which do not overlap."""

    def gather(
        self, batches: list[list[Chunk]], gradient_factors: dict[int, float] | None = None
    ) -> Iterator[Callable[[], torch.Tensor]]:
        """Copy each batch, without tracking's offset, or else the gradients at some positions times their factors.

        The caller must take all the functions, each of which gives a copy. On the CPU they may block, on any thread.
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
