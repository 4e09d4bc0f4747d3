"""How a share's values travel: as they are, or in a narrower dtype. ``quantized.py`` sends them in a few bits.

Whatever a wire does to the values, the sender subtracts exactly what the receiver adds, so the sum of ``x`` is
conserved.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch

from ...backends import Backend, Route, Share
from ...backends.buffers import Buffer
from .references import References


class Transfer(NamedTuple):
    """The two halves of one round, as this process sees them. Both functions may be called again."""

    sent: Callable[[], list[Share]]
    """Returns what the out-neighbours get, to the bit."""
    arrivals: Callable[[], list[Share]]
    """Waits for the in-neighbours' shares, and returns them."""
    buffers: Sequence[Buffer] = ()
    """These buffers are in use until the round has been applied."""
    bytes: int = 0


class HostRead(NamedTuple):
    """Values on the device that the host needs, and the function to call with them."""

    numbers: torch.Tensor
    answer: Callable[[list[float]], None]


class Wire:
    """Sends the same values, in ``dtype``, to every out-neighbour."""

    references: References | None = None

    def __init__(self, dtype: torch.dtype) -> None:
        self.dtype = dtype
        self.limit = torch.finfo(dtype).max

    def __str__(self) -> str:
        return str(self.dtype)

    def announce(self, backend: Backend, route: Route) -> None:
        """Note that the coming step will send along ``route``."""

    def host_reads(self, values: torch.Tensor) -> list[HostRead]:
        """Return what the host must know of ``values`` before they go along the announced route."""
        return []

    def send(self, backend: Backend, route: Route, source: Buffer, weight: torch.Tensor, index: int) -> Transfer:
        """Start round ``index``. Each out-neighbour of a node gets that node's ``weight``."""
        message = source
        if self.dtype != source.pool.dtype:
            message = source.pool.take(self.dtype, source.pool.device)
            message.values.copy_(source.values)
        # A delayed share can lie a little beyond the values that were checked against float16's range.
        if self.dtype == torch.float16:
            message.values.clamp_(-self.limit, self.limit)
        message.set_weight(weight)
        links = int(route.out_degree.numpy().sum())
        sent = [Share(message.values, weight * route.out_degree)] if links else []
        return Transfer(
            sent.copy, backend.push(route, message), [message], links * message.raw.nbytes // source.pool.nodes
        )
