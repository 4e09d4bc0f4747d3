"""Push-sum on a piece of a bundle, for ``period="auto"``. Its arithmetic is done on the host, and lands as one add."""

import bisect
import math

import torch

from ..backends import Backend, Route
from .coder import BLOCK
from .finite import check_piece
from .push_sum import PushSum
from .streamed import StreamedBundle

_HOST = torch.device("cpu")


def cut(width: int, size: int) -> list[slice]:
    """Nearly equal ranges of about ``size`` columns at most, in whole blocks of the coder."""
    each = BLOCK * math.ceil(width / math.ceil(width / size) / BLOCK) if width else 1
    return [slice(start, min(start + each, width)) for start in range(0, width, each)]


class Piece:
    """One round of some columns of a bundle: ``take``, ``send``, ``receive`` and ``land``, in that order.

    Only the first and last touch the parameters. The two between may run on other threads, while the rank descends.
    """

    def __init__(self, bundle: StreamedBundle, columns: slice, number: int) -> None:
        self.bundle, self.columns, self.number = bundle, columns, number
        self.width = columns.stop - columns.start
        self._weight = bundle.weight_at(columns.start)
        self._push_sum = PushSum(1, self.width, bundle.wide, _HOST, bundle.wire_for(columns))
        self._push_sum.weight.fill_(self._weight)

    def take(self, backend: Backend, groups: list[dict], step: int) -> None:
        """Copy the piece out of the parameters, or raise FloatingPointError."""
        parts = [flat[part] for _, flat, part in self._segments()]
        row = self._push_sum.values[0]
        if parts[0].is_cpu and parts[0].dtype == row.dtype:
            torch.cat(parts, out=row)
        else:
            row.copy_(torch.cat(parts).to(_HOST))
        check_piece(self.bundle, row, groups, backend, step)

    def send(self, backend: Backend, route: Route) -> int:
        """Returns the bytes sent."""
        wire = self._push_sum.wire
        wire.announce(backend, route)
        for question in wire.questions(self._push_sum.values):
            question.answer(question.numbers.tolist())
        self._push_sum.send(backend, route, self.number, due=0)
        return self._push_sum.in_flight[0].transfer.bytes

    def receive(self) -> None:
        """Wait for the round. Landing is linear in ``z``, so landing it on zero leaves what it will add."""
        push_sum = self._push_sum
        push_sum.in_flight[0].transfer.sent()
        push_sum.wait(0)
        push_sum.prepare_to_write()
        push_sum.values.zero_()
        push_sum.land(0)
        push_sum.free_spares()

    def land(self) -> None:
        """``z <- (y z - sent + arrived) / y'``, for whatever ``z`` has become since it was taken."""
        weight = float(self._push_sum.weight)
        if math.isclose(weight, self._weight, rel_tol=1e-14):  # so that a regular graph's weights stay exactly 1
            weight = self._weight
        segments = self._segments()
        parts = [flat[part] for _, flat, part in segments]
        if weight != self._weight:
            torch._foreach_mul_(parts, self._weight / weight)
        correction = self._push_sum.values[0].to(parts[0].device)
        torch._foreach_add_(parts, correction.split([len(part) for part in parts]))
        for index, flat, _ in segments:
            self.bundle.put_back(index, flat)
        self.bundle.note_landed(self.columns.stop, weight)

    def _segments(self) -> list[tuple[int, torch.Tensor, slice]]:
        """For each parameter in the piece: its position in the bundle, its numbers, and which of them are here."""
        starts, columns = self.bundle.starts, self.columns
        inside = range(bisect.bisect_right(starts, columns.start) - 1, bisect.bisect_left(starts, columns.stop))
        return [
            (index, self.bundle.flat(index), slice(max(0, columns.start - starts[index]), columns.stop - starts[index]))
            for index in inside
        ]
