"""One replica's steps in the asynchronous mode: their numbers, their exchanges, pacing and loads.

``period="auto"``, ``GossipDataParallel`` and ``Site`` all step through here. They differ only in their ``Peers``.
"""

import math
import warnings
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, ExitStack
from typing import Any, Protocol, TypeVar

import torch

from ... import interrupts
from ...job.step_numbers import StepCounter
from ..interfaces import Neighbour
from ..layout import Chunk
from ..parameters.shared import SharedParameters
from ..protocol.arithmetic import Encoding
from ..protocol.divergence import blow_up_warning
from ..protocol.gossip import Activity, PairwiseGossip
from ..protocol.messages import THE_SENDER
from ..runtime import Runtime, Waits
from ..tracking.tracker import Tracker
from .load_watch import LoadWatch
from .pacing import Pacer, early_end_warning
from .progress import PATIENCE_SECONDS, Liveness, Progress

_T = TypeVar("_T")


class Peers(Protocol):
    """The other ranks of a process group, or the other sites. No method waits."""

    kind: str
    """What messages call one of them."""

    def name_of(self, node_id: int) -> object:
        """Return the name of that peer, or for ``THE_SENDER`` this one's own."""

    def progress(self) -> dict[int, Progress]:
        """Return the newest that each peer has published."""

    def publish(self, progress: Progress, now: float) -> None: ...

    def advance(self, active: dict[int, Progress], now: float) -> None:
        """Bring the ``neighbours`` up to date."""

    def neighbours(self) -> dict[int, Neighbour]: ...


class Driver(StepCounter):
    """Each of a replica's ranks has one. The first rank's decides, so the methods under "Stepping" belong in ``lead``.

    ``steps`` is the job's count, which follows the fastest rank's. ``own_steps`` is the count in this rank's loop.
    """

    parameters: SharedParameters

    def __init__(self, peers: Peers, runtime: Runtime, total_steps: int | None) -> None:
        super().__init__()
        self._peers, self.runtime = peers, runtime
        self.gossip = PairwiseGossip(peers.neighbours, runtime)
        self.load_watch = LoadWatch()
        self.progress = Progress()
        self._liveness = Liveness()
        self._active: dict[int, Progress] = {}
        self._pacer = Pacer(total_steps) if total_steps else None
        self._awaited, self._awaited_at = 0, -math.inf
        self._own_steps = self._together_at = 0
        self.has_loaded = self._is_yet_to_pace = self._may_end_early = self._has_warned_of_early_end = False

    def use(
        self, parameters: SharedParameters, encoding: Encoding, tracker: Tracker | None, describe: Callable[[int], str]
    ) -> None:
        """Gossip these from the next ``restart`` on. ``describe`` names the one at a position."""
        self.parameters, self._encoding, self._tracker, self._describe = parameters, encoding, tracker, describe

    def restart(self, step: int, loads: int | None) -> None:
        """Begin with no exchange under way. A newcomer passes no ``loads``, and takes that count from the job."""
        self.set_steps(step)
        self.load_watch.has_loaded([])  # Earlier loads are part of this start.
        self.gossip.start(self.parameters, self._encoding, step, self._tracker)
        self.gossip.loads.adopt(loads)
        self._is_yet_to_pace = loads is None

    def take_over_at(self, step: int) -> None:
        """Go on from another's weights, which the parameters now hold. ``job_steps`` jumps to their step."""
        self.parameters.drop_pending_corrections()
        self.note_load()
        self.restart(step, loads=None)
        self.meet_at(step)
        self.expected_step = self.expected_step and max(step, 1)

    def release(self) -> None:
        """Free the copies of the model for good. Cycles would keep them until Python's next full collection."""
        self.gossip.release()
        self.parameters.own.release()
        self._tracker = None

    def lead(self, function: Callable[[], _T]) -> _T:
        """Collective among the replica's ranks: run ``function`` on the first. All get its result, and its counts."""
        result, self.steps, self._own_steps, self.expected_step = self.parameters.ranks.lead(
            lambda: (function(), self.steps, self._own_steps, self.expected_step)
        )
        return result

    # Step numbers

    @property
    def own_steps(self) -> int:
        return self._own_steps

    def heard_step(self) -> int:
        return self.lead(lambda: max(self.steps, self.gossip.heard_step))

    def next_step(self) -> int:
        """Return the number of the coming step. It stays the same while a slow rank makes up steps."""
        heard = self.steps if self.expected_step or self.has_equal_steps else self.heard_step()
        return max(self.expected_step or self._own_steps + 1, heard)

    def skip_to(self, step: int) -> None:
        self.steps = max(self.steps, step)

    def set_steps(self, step: int) -> None:
        self.steps = self._own_steps = self._together_at = step

    def meet_at(self, step: int) -> None:
        """Take the count that all ranks have agreed on."""
        self.set_steps(step)
        self.gossip.note_all_at(step)

    # Loads and tracking, on all ranks

    def notice_loads(self) -> None:
        if self.load_watch.has_loaded(self.parameters.own.params):
            self.has_loaded = True
            self.note_load()

    def note_load(self) -> None:
        self.parameters.own.drop_pending_corrections()
        self.gossip.note_load(self._own_steps)

    def correcting(
        self, stepsizes: dict[torch.Tensor, Any], loss_scale: Any, only_reads_gradients: bool
    ) -> AbstractContextManager[object]:
        """Return the block for the local step of these parameters, in which tracking corrects their gradients.

        Until tracking starts, they serve its test for drift instead.
        """
        block, tracker, drift = ExitStack(), self._tracker, self.parameters.own.drift
        if not (tracker and drift):  # Reading a stepsize or a scale that is a tensor would wait for its device.
            return block
        step = drift.describe(stepsizes, 1.0 if loss_scale is None else float(loss_scale), only_reads_gradients)

        def decide() -> tuple[int, int]:
            tracker.start_if_due()
            if not tracker.generation:
                tracker.detector.keep_gradients(self.gossip.links, step, self.parameters)
            return tracker.generation, drift.resets

        generation, resets = self.parameters.ranks.lead(decide)
        drift.follow(resets)
        if generation:
            block.enter_context((tracker if self.parameters.ranks.is_first else drift).correcting(step))
        return block

    # Stepping

    def step(self, number: int) -> Waits:
        """Exchange after the local step with that number. A paced rank goes on until it is no longer too far ahead."""
        self.steps, self._own_steps = number, self.expected_step or self._own_steps + 1
        self._may_end_early = not (self._pacer or self.expected_step or self.has_equal_steps)
        self.exchange(Activity.TRAINING)
        while self._pacer and not interrupts.is_pending():
            if (slowest := self._pacer.awaited(self._active)) is None:
                return
            self._awaited, self._awaited_at = slowest + 1, self._looked_at
            yield min(0.05, max(0.003, self.gossip.step_seconds / 10))
            self.exchange(Activity.WAITING)

    def exchange(self, activity: Activity) -> None:
        self.follow_peers()
        unsent = self.gossip.step(self.steps, self._own_steps, activity, self._active)
        if self._pacer and activity is Activity.TRAINING:
            self._pacer.note_step()
        self._publish(self.progress.calls + 1, activity)
        self.check_range(unsent)
        self.warn_of_divergence()
        self._check_references()

    def follow_peers(self) -> None:
        """Take in their news. A newcomer is paced from where they are."""
        self._looked_at = now = self.runtime.now()
        self._peers.advance(self._active, now)
        others = self._peers.progress()
        self._active = self._liveness.active(others, now)
        if self._pacer and self._is_yet_to_pace and others:
            self._pacer.join(others.values())
            self._is_yet_to_pace = False
        if not self.progress.calls:  # The others are paced by this rank from before its first step.
            self._publish(0, Activity.WAITING)

    def _publish(self, calls: int, activity: Activity) -> None:
        progress = Progress(calls, self._own_steps)
        if activity is not Activity.FINISHED:
            progress = progress._replace(step_seconds=round(self.gossip.step_seconds, 6))
            if self._pacer and not self._is_yet_to_pace:
                awaited = self._awaited if self._looked_at < self._awaited_at + PATIENCE_SECONDS else 0
                progress = progress._replace(is_paced=True, fraction=round(self._pacer.fraction, 9), awaited=awaited)
        self.progress = progress
        self._peers.publish(progress, self._looked_at)

    # Telling the user

    def where(self, parameter: str, step: int) -> str:
        return f"{parameter} on {self._peers.kind} {self._peers.name_of(THE_SENDER)} at step {step}"

    def check_range(self, chunks: Iterable[Chunk]) -> None:
        self.gossip.check_range(chunks, lambda position: self.where(self._describe(position), self.steps))

    def _check_references(self) -> None:
        for link in self.gossip.links:
            if link.keeps_mismatching(self.parameters.layout.width):
                kind, name = self._peers.kind, self._peers.name_of(link.connection.node_id)
                raise RuntimeError(
                    f"the references of the link to {kind} {name} differ again after every repair, so it hardly mixes. "
                    "One end has faulty memory, or a device that computes other bits. The weights are unharmed: save "
                    "them, and then replace that device or use wire_bits=8, which keeps no references"
                )

    def warn_of_divergence(self) -> None:
        if (origin := self.gossip.divergence.take_news()) is not None:
            warnings.warn(blow_up_warning(self._peers.kind, self._peers.name_of(origin)), stacklevel=1)

    def note_end(self, is_expected: bool = False) -> None:
        """Note that this rank has stopped stepping. Unless that ``is_expected``, warn once if others are far behind."""
        may_warn, self._may_end_early = self._may_end_early and not is_expected, False
        message = early_end_warning(self._own_steps, self.gossip.step_seconds, self._together_at, self._active.values())
        if message and may_warn and not self._has_warned_of_early_end:
            self._has_warned_of_early_end = True
            warnings.warn(message, stacklevel=1)
