"""The two things that pairwise gossip needs: the parameters, and the neighbours."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import torch

from ..backends import Connection
from .layout import Chunk, Layout

Deliver = Callable[[torch.Tensor], None]
"""A function that takes a flat tensor on the host, which it may overwrite. It may be called on any thread."""


class Correction(NamedTuple):
    """``z += weight * difference`` on one chunk."""

    chunk: Chunk
    difference: torch.Tensor
    weight: float
    gains: list[float]
    """With tracking, ``h += gain * weight * difference`` too, with a gain for each tensor in the chunk."""


class Plan(NamedTuple):
    """All that one step asks of the parameters. The reads see the corrections."""

    corrections: list[Correction]
    reads: list[tuple[Chunk, Deliver]]
    on_slopes: Deliver | None = None
    """Takes the inner product of each correction's difference with this step's gradients, if there are any."""


class Parameters(Protocol):
    """The tensors that are gossiped."""

    layout: Layout
    stored_dtype: torch.dtype
    """The narrowest real dtype that holds all the tensors."""
    dtype: torch.dtype
    """The dtype of the chunks that are read, which is float32 or wider."""

    def run(self, plan: Plan) -> None:
        """Carry out the plan without waiting for a device."""

    def wait_for_deliveries(self) -> None:
        """Block until all that the plans have read has been delivered."""

    def largest_magnitude(self) -> float:
        """Return the largest magnitude of an element. This may wait for a device."""

    def read(self, chunk: Chunk) -> torch.Tensor:
        """Return a copy of the chunk's values, on any device."""


class Neighbour(NamedTuple):
    """A rank or site that this one exchanges with."""

    connection: Connection | None
    is_asked: bool
    """Whether this end makes the requests."""
    phase: float
    """A fraction that differs between the links of either end, so that they seldom want the same chunk at once."""


Neighbours = Callable[[], dict[int, Neighbour]]
"""A function that returns the present neighbours by node id. Their messages go to ``PairwiseGossip.receive``."""
