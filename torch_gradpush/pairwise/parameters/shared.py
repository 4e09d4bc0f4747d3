"""The parameters of a replica that several ranks hold, each as a whole copy or as shards.

The first rank does the arithmetic. Every rank adds its corrections to what it holds, so whole copies stay equal to the
bit. It reads its own copy, or else the sum of matrices in which each rank has put its shards. A step takes one command
each way, so that the ranks do not wait for each other at every chunk.
"""

from collections.abc import Callable, Iterator

from torch import Tensor

from ..interfaces import Correction
from ..layout import Chunk, Layout, ShardLayout
from ..tracking.drift import copy_gradients
from .local import LocalParameters
from .local_ranks import LocalRanks
from .shards import Shards


class SharedParameters:
    """The ``Parameters`` of these ``ranks``. All construct it together, and the first uses it inside ``lead``.

    ``own`` is what this rank holds, if that exists already.
    """

    def __init__(self, params: list[Tensor], ranks: LocalRanks, own: LocalParameters | None = None) -> None:
        shards = Shards(params, ranks)
        self.ranks, self.layout, self._is_sharded = ranks, Layout(shards.sizes), shards.is_sharded
        self._held, self._supplied = (
            {rank: ShardLayout(self.layout, ranges) if shards.is_sharded else self.layout for rank, ranges in by_rank}
            for by_rank in (shards.held.items(), shards.supplied.items())
        )
        self.own = own or LocalParameters(params, self._held[ranks.rank])
        self.device = self.own.device
        self.largest_magnitude = self.own.largest_magnitude  # The first rank's shards are a fair sample.
        self.drop_pending_corrections = ranks.command(self.own.drop_pending_corrections)
        self.take_back_offset = ranks.command(self.own.take_back_offset)
        self._send_corrections = ranks.command(self._take_corrections)
        self._ask_for_shards = ranks.command(self._send_shards)
        self._sends: list[Callable[[], object]] = []

    @property
    def has_offset(self) -> bool:
        return bool(self.own.offset)

    def correct(self, batches: list[list[Correction]], matrices: Iterator[Tensor]) -> None:
        own, waits = self.own, []
        deferred = [at for at, param in enumerate(own.params) if param in own.deferred] if own.deferred else []
        self._send_corrections(batches, deferred, own.drift.resets if own.drift else 0)
        own.add_deferred()
        for corrections in batches:
            holders = self._others(self._held, [correction.chunk for correction in corrections])
            waits.append(self.ranks.spread(rows := next(matrices), holders, self.device))
            own.correct(corrections, rows)
            del rows
        for wait in waits:
            wait()

    def _take_corrections(self, batches: list[list[Correction]], deferred: list[int], drift_resets: int) -> None:
        own = self.own
        if self.ranks.is_first:
            return
        own.defer({own.params[position] for position in deferred})
        own.add_deferred()
        if own.drift:
            own.drift.follow(drift_resets)
        incoming = (
            (corrections, rows := self._matrix(chunks), self.ranks.spread(rows, [self.ranks.rank], self.device))
            for corrections in batches
            if self._others(self._held, chunks := [correction.chunk for correction in corrections])
        )
        for corrections, matrix, wait in [*incoming] if self.device.is_host else incoming:
            wait()
            own.correct(corrections, matrix)

    def gather(
        self, batches: list[list[Chunk]], gradient_factors: dict[int, float] | None = None
    ) -> Iterator[Callable[[], Tensor]]:
        if self._is_sharded and batches:
            self._ask_for_shards(batches, gradient_factors)
        return (self._gather(chunks, gradient_factors) for chunks in batches)

    def _send_shards(self, batches: list[list[Chunk]], gradient_factors: dict[int, float] | None) -> None:
        while self._sends:
            self._sends.pop()()
        for chunks in () if self.ranks.is_first else batches:
            if suppliers := self._others(self._supplied, chunks):
                self._sends.append(self.ranks.collect(self._read(chunks, gradient_factors), suppliers, self.device))

    def _gather(self, chunks: list[Chunk], gradient_factors: dict[int, float] | None) -> Callable[[], Tensor]:
        rows = self._read(chunks, gradient_factors)
        if gradient_factors is None:
            self.own.offset.subtract_from(rows, chunks)
        suppliers = self._others(self._supplied, chunks) if self._is_sharded else []
        return self.ranks.collect(rows, suppliers, self.device)

    def _read(self, chunks: list[Chunk], gradient_factors: dict[int, float] | None) -> Tensor:
        rows = self._matrix(chunks)
        if self._is_sharded or gradient_factors is not None:
            rows.zero_()
        parts = self._supplied[self.ranks.rank].parts(chunks, rows)
        if gradient_factors is None:
            self.own.copy_to(parts)
        else:
            copy_gradients(self.own.params, parts, gradient_factors)
        return rows

    def _matrix(self, chunks: list[Chunk]) -> Tensor:
        return self.device.rows(sum(chunk.length for chunk in chunks))

    def _others(self, layouts: dict[int, Layout], chunks: list[Chunk]) -> list[int]:
        """Return those but the first that take part for these chunks. On a device all do, as it is a collective."""
        ranks = (rank for rank in layouts if rank)
        return [rank for rank in ranks if not self.device.is_host or any(map(layouts[rank].segments, chunks))]
