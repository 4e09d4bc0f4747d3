"""The backend whose nodes are processes."""

import gc
import itertools
import os
import time
import warnings
import weakref
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
import torch.distributed as dist

from ...errors import listing
from ...topology import Topology
from ...topology.inspection import all_neighbours, most_neighbours, neighbours_among
from .. import PROTOCOL, Backend, Combine, Connection, Edge, Payload, Reductions, Route, Share
from ..buffers import Buffer
from ..simulated import SimulatedBackend
from .connections import sockets
from .connections.connections import Connections
from .connections.handshake import innermost_store
from .connections.pair import check_descriptors
from .connections.status import Change
from .connections.waiter import Handle, Task
from .quorum import Membership
from .transport import transfers
from .transport.collectives import Collective, partners
from .transport.ordered import OrderedTransfers, uses_nccl

_USERS: dict[str, "weakref.WeakSet[DistributedBackend]"] = {}
"""The optimizers' backends on each process group."""
_SIGNAL_SECONDS = 1.0
"""A peer may have left its loop for a Ctrl-C that is about to reach this rank too."""


def world_size(group: dist.ProcessGroup | None = None) -> int:
    """Return the group's size, or 0 before ``init_process_group``."""
    return dist.get_world_size(group) if dist.is_available() and dist.is_initialized() else 0


def open_group(group: dist.ProcessGroup | None, timeout: float, step: int) -> Backend:
    """Collective: return the backend for ``group``, for the default group, or for a process that trains alone."""
    if not world_size():
        if int(os.environ.get("WORLD_SIZE", "1")) > 1:
            raise RuntimeError(
                f"WORLD_SIZE is {os.environ['WORLD_SIZE']} but there is no process group, so this rank would train "
                "alone. Call torch.distributed.init_process_group() before the first step"
            )
        return SimulatedBackend(1)
    group = group or dist.distributed_c10d._get_default_group()
    if group.size() == 1:
        return SimulatedBackend(1, node_id=dist.get_rank())
    if dist.get_backend(group) == "mpi":
        raise ValueError(
            "an MPI process group has no store through which the ranks could connect. Use "
            'init_process_group("gloo") or "nccl", which mpirun can launch too, or backend=Elastic(url)'
        )
    store = dist.PrefixStore("torch_gradpush", dist.distributed_c10d._get_process_group_store(group))
    connections = Connections(dist.get_rank(), dist.get_process_group_ranks(group), timeout, step, _host_for(store))
    backend = DistributedBackend(connections, store, group)
    backend.connect(partners(connections.node_ids, connections.node_id))
    return backend


def _host_for(store: dist.Store) -> str | None:
    """Return this host's address on the route to the group's store.

    A loopback address gives None, because other hosts reach the store under another address.
    """
    store = innermost_store(store)
    address = sockets.address_towards(store.host) if isinstance(store, dist.TCPStore) else None
    return None if address is None or sockets.is_loopback(address) else address


class DistributedBackend(Backend):
    """A backend with one node in each process.

    It starts with the connections that collectives need, and ``prepare`` adds those of the topology.
    """

    store: dist.Store

    def __init__(self, connections: Connections, store: dist.Store, group: dist.ProcessGroup | None = None) -> None:
        self.connections, self.store, self._group = connections, store, group
        self.membership: Membership | None = None
        self._meetings = self._fresh_since = 0
        self._left_meetings: dict[str, Handle] = {}
        self._was_cut_short = False
        self._may_use_group = group is not None
        self._ordered: dict[torch.device, OrderedTransfers | None] = {}
        self.node_id, self.node_ids = connections.node_id, connections.node_ids
        self.draw_graph_on(connections.node_ids, generation=0)
        weakref.finalize(self, connections.close_later).atexit = False

    def draw_graph_on(self, members: list[int], generation: int) -> None:
        """Start a generation with these members.

        Buffer numbers restart, so that a newcomer counts as the others do.
        """
        self._members = self._living = members
        self.rank, self.size, self._generation = members.index(self.node_id), len(members), generation
        # Collectives follow a change of membership at once, while the graph follows it only at the agreed step.
        self._living_generation = generation
        self._pushes, self._attempts = itertools.count(), itertools.count(1)
        self._serials: Counter[str] = Counter()

    def connect(self, node_ids: set[int]) -> None:
        # An elastic job's first ranks try again after a failure, so their pairs cannot share a network.
        shared = self._group is not None
        missing = self.connections.connect(self.store, sorted(node_ids), self.connections.timeout, shared)
        try:
            for node_id, peer in self.connections.peers.items():
                if peer.pair.their_protocol != PROTOCOL:
                    raise ValueError(
                        f"the ranks disagree: the protocol version is {peer.pair.their_protocol} on rank {node_id} but "
                        f"{PROTOCOL} on rank {self.node_id}. Install the same release of torch-gradpush on every host"
                    )
        except ValueError:
            self.connections.close()  # This tells the peers the error, which an older release cannot find by itself.
            raise
        if missing:
            self.connections.give_up("absent", missing[0], "the start-up")

    def claim_group(self) -> None:
        """Move all optimizers on this group to their own gloo connections, once the group has two of them.

        NCCL matches messages by order alone, so two optimizers on one communicator could get each other's.
        """
        if self._group is None:
            return
        users = _USERS.setdefault(self._group.group_name, weakref.WeakSet())
        if self in users:
            return
        if any(user.matches_by_order for user in users):
            gc.collect()  # The other user may belong to an optimizer that is garbage by now.
        if self.anyone(bool(users), "the start-up"):
            for user in (self, *users):
                user.stop_using_group()
        users.add(self)

    def stop_using_group(self) -> None:
        self._may_use_group = False

    def prepare(self, topology: Topology, tolerate_losses: bool) -> None:
        if self.membership:
            return
        size = len(self.node_ids)
        if tolerate_losses:
            check_descriptors((size - 1) * (1 if self._group else 3), f"going on without lost peers among {size} ranks")
            self.connect({*self.node_ids})
            # This barrier keeps any rank from judging a peer silent before all are connected.
            self.total(torch.zeros(1, device="cpu"), "the start-up")
            self.membership = Membership(self.connections, self.node_ids)
        else:
            check_descriptors(most_neighbours(topology, size), f"{topology!r} on {size} ranks")
            self.connect({self.node_ids[position] for position in all_neighbours(topology, size, self.rank)})

    @property
    def failed(self) -> bool:
        return self.connections.failed

    @property
    def regrouping(self) -> bool:
        return self.membership is not None and self.membership.regrouping

    @property
    def matches_by_order(self) -> bool:
        return self._may_use_group and any(self._ordered.values())

    def begin_step(self) -> bool:
        self.connections.check()
        change = self.membership.next_graph() if self.membership else None
        if change:
            self.regroup(change)
        return bool(change)

    def at_close(self, callback: Callable[[], None]) -> None:
        self.connections.at_close(callback)

    def _confirm(self, activity: str, whole: bool, strict: bool = False) -> bool:
        """Collective: return whether all ranks have come this far. Lost ranks are left out of later collectives."""
        if not self.membership:
            return True
        attempt = [self._generation, next(self._attempts)]
        loss = self.membership.conclude(attempt, self._living, self._living_generation, whole, activity, strict)
        if loss:
            self._living, self._living_generation = (
                [node_id for node_id in self._living if node_id in loss.members],
                loss.generation,
            )
        return not loss

    def regroup(self, change: Change) -> None:
        before, step = self._members, self.connections.step + 1
        if gone := [node_id for node_id in before if node_id not in change.members]:
            warnings.warn(
                f"rank {listing(gone)} is gone: from step {step}, training goes on with {len(change.members)} ranks",
                stacklevel=2,
            )
        reset = {a + b - self.node_id for a, b, _ in change.repaired if self.node_id in (a, b)}.intersection(
            change.members
        )
        if reset:
            warnings.warn(
                f"the connection to rank {listing(sorted(reset))} broke, and was made again for step {step}. Any "
                "shares that were crossing it are lost",
                stacklevel=2,
            )
        intact = {*before} - reset
        self.former_ranks = {
            rank: before.index(node_id) for rank, node_id in enumerate(change.members) if node_id in intact
        }
        self.draw_graph_on(change.members, change.generation)

    def set_step(self, step: int) -> None:
        self.connections.set_step(step)

    def route(self, topology: Topology, index: int) -> Route:
        size = len(self.node_ids)
        present = range(size) if self.size == size else [self.node_ids.index(node_id) for node_id in self._members]
        dst, src = neighbours_among(topology, index, present, size, present[self.rank])
        # The nearest sender comes first, so that the ranks do not all turn to the same sender at once.
        src.sort(key=lambda peer: (present[self.rank] - peer) % size)
        degree = torch.full((1, 1), len(dst), dtype=torch.float64, device="cpu")
        return Route(degree, [self.node_ids[peer] for peer in src], [self.node_ids[peer] for peer in dst])

    def push(self, route: Route, message: Buffer, minimum: bool = False) -> Callable[[], list[Share]]:
        device = message.pool.device
        if device not in self._ordered:
            nccl = self._may_use_group and uses_nccl(self._group, device)
            self._ordered[device] = OrderedTransfers(self.connections, self._group, device) if nccl else None
        if self._may_use_group and (ordered := self._ordered[device]):
            return self._waiting_for(ordered.push(route, message, minimum))
        return self._waiting_for(
            transfers.push(self.connections, route, message, minimum, self._generation, next(self._pushes))
        )

    def links(self, route: Route) -> tuple[list[Edge], list[Edge]]:
        position = self._members.index
        return [(self.rank, position(peer)) for peer in route.dst], [(position(peer), self.rank) for peer in route.src]

    def exchange(
        self, outgoing: dict[Edge, Payload], incoming: list[Edge], size: int
    ) -> Callable[[], dict[Edge, Payload]]:
        return self._waiting_for(
            transfers.exchange(
                self.connections, self._members, outgoing, incoming, size, self._generation, next(self._pushes)
            )
        )

    def _waiting_for(self, task: Task) -> Callable[[], Any]:
        handle, step = self.connections.submit(task), self.connections.step + 1

        def wait() -> Any:
            if not handle.done() or handle.lost:
                start = time.perf_counter()
                self.connections.wait(handle, "step()", partial(self._check_comes, handle, start, "step()", step))
                self.wait_seconds += time.perf_counter() - start
            return handle.result()

        return wait

    def _check_comes(self, handle: Handle, since: float, activity: str, step: int = 0) -> None:
        """Raise if the awaited peer is in a later meeting, having left this call or its loop before that ``step``."""
        if (blocked := handle.waiter.blocked) and time.perf_counter() > since + _SIGNAL_SECONDS:
            meeting, their_steps, was_cut_short = self.announced("meeting").get(blocked.message.peer, (0, 0, False))
            if meeting > self._meetings and (their_steps < step or was_cut_short):
                self.connections.give_up("timeout", blocked.message.peer, activity)

    def listen(self, listener: Callable[[Connection, memoryview], None]) -> None:
        self.connections.exchanges.listen(listener)

    def connection_to(self, node_id: int) -> Connection | None:
        return self.connections.peers.get(node_id)

    def connect_all(self) -> None:
        if not self.membership:  # A job that goes on without lost ranks is fully connected already.
            self.connect({*self.node_ids})

    def note_size(self, step: int, size: float) -> None:
        self.connections.note_size(step, size)

    def sizes_of_peers(self, step: int) -> list[float]:
        def awaited() -> int | None:
            peers = [peer for peer in self.connections.peers.values() if peer.node_id in self._members]
            behind = (peer for peer in peers if not peer.closed_at and (peer.status.size or (0,))[0] < step)
            return next((peer.node_id for peer in behind), None)

        def have_answered(seconds: float) -> bool:
            self.connections.ask_for_statuses()
            time.sleep(seconds)
            return awaited() is None

        self.connections.wait_until(have_answered, awaited, "step()")
        return [size for their_step, size in self.announced("size").values() if their_step >= step]

    def announce(self, **fields: Any) -> None:
        self.connections.announce(**fields)

    def announced(self, field: str) -> dict[int, Any]:
        statuses = {node_id: peer.status for node_id, peer in self.connections.peers.items() if not peer.closed_at}
        return {node_id: value for node_id, status in statuses.items() if (value := getattr(status, field)) is not None}

    def check_peers(self) -> None:
        self.connections.check_peers()

    def follow_membership(self) -> bool:
        self.connections.check()
        change = self.membership.take_changes() if self.membership else None
        if change:
            self.regroup(change)
            # A peer that has already moved on will never take part in a measurement of the old graph.
            for peer in self.connections.peers.values():
                peer.mailbox.discard_before(change.generation)
        return bool(change)

    def confirm_membership(self, activity: str) -> bool:
        return self._confirm(activity, whole=True, strict=True)

    def wait_for(self, awaited: Callable[[], int | None], activity: str) -> None:
        def done(_: float) -> bool:
            time.sleep(0.001)
            return awaited() is None

        self.connections.wait_until(done, awaited, activity)

    def meet(self, numbers: list[int], activity: str) -> list[int]:
        if self.membership:
            return self._collective(partial(_largest, numbers), activity).tolist()
        # Peers that a Ctrl-C stopped before they came here will answer the meeting that it made this rank leave.
        if (handle := self._left_meetings.pop(activity, None)) is None:
            self._meetings += 1
            own = [self._meetings, self._was_cut_short or bool(self._left_meetings), *numbers]
            handle = self.connections.start(_largest(own, self._next_collective(f"meeting {activity}")))
        meeting = self._meetings, self.connections.step, self._was_cut_short
        try:
            self.connections.wait(handle, activity, partial(self.announce, meeting=meeting))
        except KeyboardInterrupt:
            self._left_meetings[activity] = handle
            raise
        self._meetings, was_cut_short, *numbers = handle.result().tolist()
        if was_cut_short:  # The ranks have left a call at different places, so its messages must match no later one's.
            self._serials, self._left_meetings = Counter(), {}
            self._fresh_since, self._was_cut_short = self._meetings, False
        return numbers

    def barrier(self, activity: str, meanwhile: Callable[[], None], number: int = 0) -> int:
        return int(self._collective(partial(_largest, [number]), activity, meanwhile))

    def reduce(self, tensor: torch.Tensor, combine: Combine, activity: str) -> torch.Tensor:
        return self._collective(lambda collective: collective.reduce(tensor, combine), activity)

    def broadcast(self, tensor: torch.Tensor, activity: str) -> torch.Tensor:
        return self._collective(lambda collective: collective.broadcast(tensor), activity)

    def collect(self, data: bytes, activity: str) -> list[bytes]:
        sizes = list(self.gather(len(data), activity).values())
        own = torch.frombuffer(bytearray(data), dtype=torch.uint8)
        everything = self._collective(lambda collective: collective.collect(own, sizes), activity)
        return [part.numpy().tobytes() for part in everything.split(sizes)] if self.rank == 0 else []

    def _collective(
        self, task: Callable[[Collective], Task], activity: str, meanwhile: Callable[[], None] | None = None
    ) -> torch.Tensor:
        """Run one collective. If ranks are lost on the way and that is tolerated, the others repeat it."""
        while True:
            handle = self.connections.start(task(self._next_collective(activity)))
            try:
                self.connections.wait(
                    handle, activity, meanwhile or partial(self._check_comes, handle, time.perf_counter(), activity)
                )
            except KeyboardInterrupt:
                self._was_cut_short = True
                raise
            if self._confirm(activity, whole=not handle.lost):
                return handle.result()

    def _next_collective(self, activity: str) -> Collective:
        # Each activity has its own counter, so a save from a signal handler is matched even inside another call.
        self._serials[activity] += 1
        label = f"{self._generation} {self._fresh_since} {activity}"
        return Collective(self.connections, self._living, self._living_generation, label, self._serials[activity])

    def reduce_in_background(self, reductions: Reductions, label: str, serial: int) -> None:
        if not self.failed:
            collective = Collective(self.connections, self._members, self._generation, label, serial, background=True)
            self.connections.submit(collective.follow(reductions), f"background {label}")

    def is_reducing(self, label: str) -> bool:
        latest = self.connections.lanes.latest.get(f"background {label}")
        return latest is not None and not latest.done()

    def drain(self) -> bool:
        return self.connections.drain()

    def abandon_background(self) -> None:
        self.connections.lanes.abandon_background()


def _largest(numbers: list[int], collective: Collective) -> Task:
    return collective.reduce(torch.tensor(numbers, dtype=torch.int64, device="cpu"), torch.Tensor.clamp_min_)
