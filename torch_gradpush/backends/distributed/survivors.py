"""``on_peer_failure="continue"``: agreeing on who is left, and on the step from which the graph leaves out the dead."""

import os
from collections import deque

import torch

from ...topology import Topology
from ...topology.inspection import fits_any_size, neighbours
from .collectives import agree
from .links import Channel, Links, make_tag
from .waiter import Pending


def check_launcher() -> None:
    if "TORCHELASTIC_RUN_ID" in os.environ and int(os.environ.get("LOCAL_WORLD_SIZE", "1")) > 1:
        raise ValueError(
            'on_peer_failure="continue" cannot work here: a torchrun agent stops all its workers when one dies. Start '
            "each rank as its own process (with RANK, WORLD_SIZE, MASTER_ADDR and MASTER_PORT set), or keep "
            'on_peer_failure="raise" and use checkpoints with torchrun --max-restarts'
        )


class Survivors:
    """Whoever notices a death raises an alarm. Every rank looks for one before each step and while it waits."""

    def __init__(self, links: Links) -> None:
        self._links = links
        self._alive = list(range(links.size))
        self._changes: deque[tuple[int, list[int]]] = deque()
        self._meeting = 0
        self._in_meeting = False
        self._posted: list[Pending] = []  # gloo loses a message whose handle is dropped
        self._listen()
        links.while_waiting = self._meet_if_called

    @property
    def regrouping(self) -> bool:
        return bool(self._changes)

    def next_members(self) -> list[int] | None:
        """The ranks in the graph, if they change with the coming step."""
        self._meet_if_called()
        members = None
        while self._changes and self._changes[0][0] <= self._links.step + 1:
            members = self._changes.popleft()[1]
        return members

    def _others(self) -> list[int]:
        return [peer for peer in self._alive if peer != self._links.rank]

    def _listen(self) -> None:
        self._alarms = torch.zeros(self._links.size, 1, dtype=torch.uint8, device="cpu")
        tag = make_tag(Channel.SURVIVORS, "alarm", self._meeting)
        self._posted += [self._links.recv(self._alarms[peer], peer, tag) for peer in self._others()]

    def _meet_if_called(self) -> None:
        links = self._links
        if self._in_meeting or not (links.dead.intersection(self._alive) or self._alarms.any()):
            return
        self._in_meeting = True
        alarm, tag = self._alarms.new_ones(1), make_tag(Channel.SURVIVORS, "alarm", self._meeting)
        self._posted += [links.send(alarm, peer, tag) for peer in self._others()]
        alive, furthest = agree(links, self._alive, links.step, Channel.SURVIVORS, self._meeting, "step()")
        if alive != self._alive:
            # The furthest rank may already have pushed for step furthest + 1 on the old graph.
            self._changes.append((furthest + 2, alive))
        self._alive = alive
        self._meeting += 1
        self._listen()
        self._in_meeting = False


def peers_among(
    topology: Topology, index: int, members: list[int], size: int, rank: int
) -> tuple[list[int], list[int]]:
    """The out- and in-neighbours of ``rank`` when ``members`` are left of ``size`` ranks.

    A built-in topology is drawn again for the smaller number. Any other keeps its edges between survivors and gains a
    ring through them, so that it stays strongly connected.
    """
    if len(members) == size:
        return neighbours(topology, index, size, rank)
    position = members.index(rank)
    if fits_any_size(topology):
        dst, src = neighbours(topology, index, len(members), position)
        return [members[peer] for peer in dst], [members[peer] for peer in src]
    dst, src = neighbours(topology, index, size, rank)
    others = set(members) - {rank}
    return sorted({*dst, members[(position + 1) % len(members)]} & others), sorted(
        {*src, members[position - 1]} & others
    )
