"""The parameters of a replica that several ranks hold, each as a whole copy or as shards.

The first rank does the arithmetic. Its corrections are broadcast, and every rank adds them to what it holds, so whole
copies stay equal to the bit. It reads its own copy, or else the sum of matrices in which each rank has put its shards.
"""

from collections.abc import Callable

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
        held = ShardLayout(self.layout, shards.held[ranks.rank]) if shards.is_sharded else self.layout
        self._supplied = ShardLayout(self.layout, shards.supplied[ranks.rank]) if shards.is_sharded else self.layout
        self.own = own or LocalParameters(params, held)
        self.device = self.own.device
        self.largest_magnitude = self.own.largest_magnitude  # The first rank's shards are a fair sample.
        self.drop_pending_corrections = ranks.command(self.own.drop_pending_corrections)
        self.take_back_offset = ranks.command(self.own.take_back_offset)
        self._prepare, self._correct = ranks.command(self._prepare_own), ranks.command(self._correct_own)
        self._gather = ranks.command(self._gather_own) if shards.is_sharded else self._gather_own
        self._rows: Tensor | None = None

    @property
    def has_offset(self) -> bool:
        return bool(self.own.offset)

    def prepare(self) -> None:
        own = self.own
        deferred = (
            [position for position, param in enumerate(own.params) if param in own.deferred] if own.deferred else []
        )
        self._prepare(deferred, own.drift.resets if own.drift else 0)

    def _prepare_own(self, deferred: list[int], drift_resets: int) -> None:
        self.own.defer({self.own.params[position] for position in deferred})
        self.own.add_deferred()
        if self.own.drift:
            self.own.drift.follow(drift_resets)

    def correct(self, corrections: list[Correction], rows: Tensor) -> None:
        self._rows = rows  # A command's arguments are pickled.
        self._correct(corrections)

    def _correct_own(self, corrections: list[Correction]) -> None:
        rows, self._rows = self._rows, None
        if rows is None:
            rows = self.device.rows(sum(correction.chunk.length for correction in corrections))
        wait = self.ranks.broadcast(rows)
        if not self.ranks.is_first:
            wait()
        self.own.correct(corrections, rows)
        wait()

    def gather(self, chunks: list[Chunk], gradient_factors: dict[int, float] | None = None) -> Callable[[], Tensor]:
        return self._gather(chunks, gradient_factors)

    def _gather_own(self, chunks: list[Chunk], gradient_factors: dict[int, float] | None) -> Callable[[], Tensor]:
        rows = self.device.rows(sum(chunk.length for chunk in chunks))
        if self._is_sharded or gradient_factors is not None:
            rows.zero_()
        parts = self._supplied.parts(chunks, rows)
        if gradient_factors is not None:
            copy_gradients(self.own.params, parts, gradient_factors)
        else:
            self.own.copy_to(parts)
            if self.ranks.is_first:
                self.own.offset.subtract_from(rows, chunks)
        wait = self.ranks.reduce(rows) if self._is_sharded else lambda: None
        if not (self.ranks.is_first or self.device.is_host):
            wait()

        def gathered() -> Tensor:
            wait()
            return rows

        return gathered
