"""The parameters of a replica that several ranks hold, each as a whole copy or as shards.

Every rank adds the same corrections to what it holds, so whole copies stay equal to the bit. A chunk is read from the
first rank's copy, or from the ranks that hold its parts.
"""

import itertools
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack
from functools import partial
from typing import Any

import torch

from ..interfaces import Correction, Deliver, Plan
from ..layout import Chunk, Layout, ShardLayout
from ..protocol.gossip import PairwiseGossip
from .local import LocalParameters
from .local_ranks import LocalRanks
from .shards import Shards
from .staging import Deliveries

_FIRST_TAG, _TAGS = 8, 1 << 24


class SharedParameters:
    """The ``Parameters`` of these ``ranks``. All construct it together, and the first uses it inside ``lead``.

    ``own`` is what this rank holds, if that exists already.
    """

    def __init__(self, params: list[torch.Tensor], ranks: LocalRanks, own: LocalParameters | None = None) -> None:
        self.ranks, self._shards = ranks, Shards(params, ranks)
        self.layout = Layout(self._shards.sizes)
        self._held = {rank: ShardLayout(self.layout, ranges) for rank, ranges in self._shards.held.items()}
        self.own = own or LocalParameters(params, self._held[ranks.rank] if self._shards.is_sharded else None)
        self.stored_dtype, self.dtype = self.own.stored_dtype, self.own.dtype
        self._run_everywhere = ranks.command(self._run_own_part)
        self.drop_deferred_corrections = ranks.command(self.own.drop_deferred_corrections)
        self._plan = Plan([], [])
        self._deliveries = Deliveries()
        self._messages = itertools.count()
        self._first_rank_resets = 0

    def run(self, plan: Plan) -> None:
        own, drift = self.own, self.own.drift
        if self.ranks.size == 1:
            own.run(plan)
            return
        self._plan = plan
        corrections = [(item.chunk, item.weight, item.gains) for item in plan.corrections]
        deferred = [position for position, param in enumerate(own.params) if own.deferred and param in own.deferred]
        has_slopes = bool(corrections and drift and drift.kept_chunks)
        self._run_everywhere(
            corrections, [chunk for chunk, _ in plan.reads], deferred, self._drift_resets(), has_slopes
        )

    def _run_own_part(
        self, corrections: list[Any], reads: list[Chunk], deferred: list[int], drift_resets: int, has_slopes: bool
    ) -> None:
        ranks, own, plan, self._plan = self.ranks, self.own, self._plan, Plan([], [])
        self._deliveries.raise_errors()
        self._follow_drift(drift_resets)
        own.defer({own.params[position] for position in deferred})
        waits, own_corrections = [], []
        for index, (chunk, weight, gains) in enumerate(corrections):
            tag, held = self._next_tag(), self._held[ranks.rank]
            if ranks.is_first:
                parts = [self._part_for(rank, plan.corrections[index]) for rank in range(ranks.size)]
                waits += [ranks.send(parts[rank], rank, tag) for rank in range(1, ranks.size)]
            else:
                parts = [self._empty(ranks.rank, chunk)]
                waits.append(ranks.receive(parts[0], 0, tag))
            own_gains = [gain for gain, segment in zip(gains, self.layout.segments(chunk)) if held.own_part(segment)]
            own_corrections.append(Correction(chunk, parts[0], weight, own_gains))
        while waits and not ranks.is_first:
            waits.pop()()
        own.run(self._sharded(plan, reads, len(corrections) * has_slopes)._replace(corrections=own_corrections))
        for wait in waits:
            wait()

    def _sharded(self, plan: Plan, chunks: list[Chunk], slopes: int) -> Plan:
        """Return this rank's reads. The first rank's deliver whole chunks, once the others' parts have come."""
        if not self._shards.is_sharded:
            return plan
        if not (self.ranks.is_first or self._shards.supplies(self.ranks.rank)):
            for _ in range(len(chunks) + bool(slopes)):
                self._next_tag()
            return plan
        reads = []
        for index, chunk in enumerate(chunks):
            join = partial(self._join_parts, chunk, plan.reads[index][1] if plan.reads else None)
            deliver = self._collect(partial(self._empty, chunk=chunk), join)
            if self._held[self.ranks.rank].segments(chunk):
                reads.append((chunk, deliver))
            else:
                deliver(self._empty(self.ranks.rank, chunk))

        def add_slopes(parts: dict[int, torch.Tensor]) -> None:
            if plan.on_slopes:
                plan.on_slopes(torch.stack([*parts.values()]).sum(0))

        on_slopes = (
            self._collect(lambda _: torch.empty(slopes, dtype=self.dtype, device="cpu"), add_slopes) if slopes else None
        )
        return Plan([], reads, on_slopes)

    def _collect(
        self, empty: Callable[[int], torch.Tensor], combine: Callable[[dict[int, torch.Tensor]], None]
    ) -> Deliver:
        """Return the function that takes this rank's part of something, of which the first rank combines all parts."""
        ranks, tag = self.ranks, self._next_tag()
        if not ranks.is_first:
            return lambda own: self._deliveries.submit(ranks.send(own, 0, tag))
        parts = {rank: empty(rank) for rank in range(1, ranks.size) if self._shards.supplies(rank)}
        waits = [ranks.receive(part, rank, tag) for rank, part in parts.items()]

        def finish(own: torch.Tensor) -> None:
            for wait in waits:
                wait()
            combine(parts | {0: own})

        return lambda own: self._deliveries.submit(partial(finish, own))

    def _join_parts(self, chunk: Chunk, deliver: Any, parts: dict[int, torch.Tensor]) -> None:
        whole = self.own.staging.memory.empty(sum(item.length for item in self.layout.segments(chunk)))
        for rank, part in parts.items():
            if len(part) == len(whole):
                whole = part
            elif views := self._held[rank].views(chunk, whole):
                torch._foreach_copy_(views, part.split([len(view) for view in views]))
        deliver(whole)

    def _part_for(self, rank: int, correction: Correction) -> torch.Tensor:
        difference = correction.difference.to(self.dtype)
        views = self._held[rank].views(correction.chunk, difference) if self._shards.is_sharded else [difference]
        return views[0] if len(views) == 1 else torch.cat([difference[:0], *views])

    def _empty(self, rank: int, chunk: Chunk) -> torch.Tensor:
        return self.own.staging.memory.empty(sum(segment.length for segment in self._held[rank].segments(chunk)))

    def _next_tag(self) -> int:
        return _FIRST_TAG + next(self._messages) % _TAGS

    def wait_for_deliveries(self) -> None:
        self.own.wait_for_deliveries()
        self._deliveries.wait()

    def largest_magnitude(self) -> float:
        """Go by the first rank's shards, which are a fair sample."""
        return self.own.largest_magnitude()

    def read(self, chunk: Chunk) -> torch.Tensor:
        if not self._shards.is_sharded:
            return self.own.read(chunk)
        values: list[torch.Tensor] = []
        self.run(Plan([], [(chunk, values.append)]))
        self.wait_for_deliveries()
        return values[0]

    def correcting(
        self, gossip: PairwiseGossip, stepsizes: dict[torch.Tensor, Any], loss_scale: Any = None
    ) -> AbstractContextManager[object]:
        """Collective: do on every rank what ``gossip.correcting`` does on the first."""
        block, drift = ExitStack(), self.own.drift
        if drift is None:
            return block

        def begin() -> tuple[int, list[Chunk] | None]:
            assert gossip.tracker
            block.enter_context(gossip.correcting(stepsizes, loss_scale))
            return drift.resets, None if gossip.tracker.generation else drift.kept_chunks

        resets, chunks_to_test = self.ranks.lead(begin)
        if not self.ranks.is_first:
            self._follow_drift(resets)
            numbers = {param: float(stepsize) for param, stepsize in stepsizes.items()}
            arguments = drift.dense_gradients(numbers), numbers, 1.0 if loss_scale is None else float(loss_scale)
            if chunks_to_test is None:
                block.enter_context(drift.correcting(*arguments))
            else:
                drift.keep_for_slopes(chunks_to_test, *arguments)
        return block

    def _drift_resets(self) -> int:
        return self.own.drift.resets if self.own.drift else 0

    def _follow_drift(self, resets: int) -> None:
        """Set ``h`` to zero if the first rank has."""
        if self.own.drift and not self.ranks.is_first and resets != self._first_rank_resets:
            self._first_rank_resets = resets
            self.own.drift.zero()
