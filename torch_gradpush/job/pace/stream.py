"""``period="auto"``: the model goes round in pieces, as fast as the links and the peers allow.

All ranks go through one order of (round, piece) on the same graphs, so the weights behave as in lock-step. Each does so
at its own pace, and descends in between as often as it can.
"""

import time
from collections import deque
from collections.abc import Callable
from typing import NamedTuple, cast

import torch

from ...backends import Backend, NextRound, Route
from ...rule.piece import Piece, cut
from ...rule.streamed import StreamedBundle
from ...topology.inspection import cycle_length
from ..state.replica import Replica
from .courier import Courier, Errand
from .poll import Poll, Vote
from .window import LARGEST, Window

_PAUSE = 0.02


class Pace(NamedTuple):
    """What all ranks knew of the job at the start of one round."""

    previous_step: int
    step: int
    monitors: int
    """How many every rank has."""
    steps_a_crossing: float
    fastest_step_seconds: float
    slowest_step_seconds: float

    def scalars(self) -> dict[str, float]:
        """By their tags in the monitor. The first rounds have none."""
        if not (self.steps_a_crossing and self.fastest_step_seconds):
            return {}
        return {
            "pace/steps_per_crossing": self.steps_a_crossing,
            "pace/fastest_steps_per_second": 1 / self.fastest_step_seconds,
            "pace/slowest_steps_per_second": 1 / self.slowest_step_seconds,
        }


class Events(NamedTuple):
    """What a stream needs from its owner while it moves. It keeps none of it, so the owner can be collected."""

    monitors: int
    on_pace: Callable[[Pace], None]
    on_regroup: Callable[[], None]


class Stream:
    """One rank's place in that order. All ranks make theirs together, with nothing in flight."""

    def __init__(self, backend: Backend, replica: Replica) -> None:
        self._backend, self._replica, self._rule = backend, replica, replica.rule
        self._bundles = cast(list[StreamedBundle], replica.rule.bundles)
        self._total = sum(bundle.width for bundle in self._bundles)
        self._window = Window(self._total)
        self._courier = Courier()
        backend.at_close(self._courier.join)
        self._in_flight: deque[tuple[Errand, Piece]] = deque()
        self._unsent: deque[tuple[StreamedBundle, slice]] = deque()  # the rest of the newest round
        self._begin_graph()

    def __del__(self) -> None:
        self._courier.stop()

    def _begin_graph(self) -> None:
        self._rounds = 0  # that have begun
        self._poll = Poll(self._backend)
        self._polling: Errand | None = None  # the newest round's message
        self._recent_steps: deque[int] = deque(maxlen=9)  # in the polls' results
        self._piece_size = LARGEST
        self._route: Route
        # A lost rank can leave the others with different results. Those are never acted on, as the graph is redrawn
        # within so many rounds.
        self._lag = self._poll.hops + 2 if self._replica.options.tolerates_deaths else 0
        self._results: deque[Vote] = deque()
        links = _count_links(self._backend, self._replica)
        for bundle in self._bundles:
            bundle.expect_links(links)

    @property
    def _numbers_in_flight(self) -> int:
        return sum(piece.width for _, piece in self._in_flight)

    @property
    def heard_step(self) -> int:
        """The fastest rank's count, as far as this one has heard."""
        heard = self._poll.heard()
        return int(heard.step) if heard else 0

    @torch.no_grad()
    def move(self, events: Events) -> None:
        """After a descent: land the pieces that have crossed and offer the next ones. It waits for nothing."""
        self._window.note_step()
        self._land()
        self._offer(events, stepping=True)

    @torch.no_grad()
    def drain(self, events: Events, activity: str) -> None:
        """Collective: relay until all ranks are here and have landed the same rounds. They are then at one step."""
        for bundle in self._bundles:
            bundle.note_writes()
        while True:
            self._land()
            result = self._offer(events, stepping=False)
            if result:
                while self._in_flight:
                    self._wait()
                    self._land()
                self._poll.assume_stepping()
                if self._backend.confirm(activity):
                    self._rule.skip_to(int(result.step))
                    self._act_on(result, events, lag=0)
                    return
            else:
                self._wait()

    def _wait(self) -> None:
        self._backend.set_step(self._rule.steps)  # which shows that this rank is not idle
        if self._in_flight:
            self._in_flight[0][0].done.wait(_PAUSE)
        elif self._polling and not self._polling.done.is_set():
            self._polling.done.wait(_PAUSE)
        elif self._backend.regrouping:
            time.sleep(_PAUSE / 10)

    def _land(self) -> None:
        self._backend.check()
        while self._in_flight and _has_succeeded(self._in_flight[0][0]):
            errand, piece = self._in_flight.popleft()
            piece.land()
            self._window.note_piece(piece.width, errand.seconds)

    def _offer(self, events: Events, stepping: bool) -> Vote | None:
        """Fill the window. Returns the poll's result if that says that all ranks are waiting."""
        heard = self._poll.heard()
        self._window.resize(heard.step_seconds if heard else 0.0)
        began = False
        while self._numbers_in_flight < self._window.numbers or not self._in_flight:
            if not self._unsent:
                if began or (self._polling and not _has_succeeded(self._polling)):
                    break
                result = self._poll.result
                if result and not result.stepping:
                    return result
                began = self._begin_round(events, stepping)
                if not began:
                    break
            elif self._is_early() or not self._offer_piece():
                break
        return None

    def _is_early(self) -> bool:
        """A fast rank's pieces would only grow old, until the poll shows that its neighbours have begun the round."""
        return self._window.outpaces_the_rounds and not (self._polling and self._polling.done.is_set())

    def _begin_round(self, events: Events, stepping: bool) -> bool:
        backend = self._backend
        permission = backend.next_round(idle=not self._in_flight)
        if permission is NextRound.WAIT:
            return False
        if permission is NextRound.REGROUPED:
            self._begin_graph()
            events.on_regroup()
        poll, number, window = self._poll, self._rounds, self._window
        if poll.result:
            self._act_on(poll.result, events, self._lag)
        seconds = window.step_seconds
        poll.vote(Vote(stepping, self._rule.steps, seconds, -seconds, -window.piece_size, -events.monitors))
        self._rounds += 1
        if backend.size > 1:
            self._polling = self._courier.submit(Errand(lambda: poll.send(number), poll.receive))
            self._route = backend.route(self._rule.topology, number)
            for bundle in self._bundles:
                self._unsent.extend((bundle, columns) for columns in cut(bundle.width, self._piece_size))
        return True

    def _offer_piece(self) -> bool:
        bundle, columns = self._unsent[0]
        if self._numbers_in_flight + columns.stop - columns.start > self._total:
            return False  # some of these columns are still on their last round
        backend, rule, route = self._backend, self._rule, self._route
        piece = Piece(bundle, columns, self._rounds - 1)
        piece.take(backend, self._replica.groups, rule.steps)
        errand = Errand(lambda: rule.note_sent(piece.send(backend, route)), piece.receive)
        self._in_flight.append((self._courier.submit(errand), piece))
        self._unsent.popleft()
        return True

    def _act_on(self, newest: Vote, events: Events, lag: int) -> None:
        self._results.append(newest)
        while len(self._results) > lag:
            result = self._results.popleft()
            self._piece_size = -int(result.negated_piece_size)
            self._announce(result, events)

    def _announce(self, result: Vote, events: Events) -> None:
        steps = self._recent_steps
        steps.append(int(result.step))
        previous = steps[-2] if len(steps) > 1 else steps[0] - 1
        crossing = (steps[-1] - steps[0]) / max(1, len(steps) - 1)
        monitors = -int(result.negated_monitors)
        events.on_pace(Pace(previous, steps[-1], monitors, crossing, -result.negated_step_seconds, result.step_seconds))


def _has_succeeded(errand: Errand) -> bool:
    done = errand.done.is_set()
    if done and errand.error:
        raise errand.error
    return done


def _count_links(backend: Backend, replica: Replica) -> int | None:
    """How many links this rank will ever use, out or in, if that is known."""
    topology = replica.rule.topology
    if cycle_length(topology, len(backend.names)) is None or not replica.options.keeps_references:
        return None
    return sum(map(len, backend.all_links(topology)))
