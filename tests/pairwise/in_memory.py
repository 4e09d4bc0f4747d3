"""Pairwise gossip among plain tensors in one process, with no process group."""

from collections import deque

import torch

from torch_gradpush.pairwise.driver.driver import Driver
from torch_gradpush.pairwise.interfaces import Neighbour
from torch_gradpush.pairwise.parameters.local_ranks import LocalRanks
from torch_gradpush.pairwise.parameters.shared import SharedParameters
from torch_gradpush.pairwise.protocol.arithmetic import Encoding
from torch_gradpush.pairwise.protocol.gossip import Activity, PairwiseGossip
from torch_gradpush.pairwise.runtime import Runtime
from torch_gradpush.pairwise.tracking.tracker import Tracker

# A triangle with a tail. The first node of each edge does the asking.
KITE = [(0, 1), (1, 2), (2, 0), (2, 3)]


class Pipe:
    """The connection from one node to another."""

    is_closed = False

    def __init__(self, own, other):
        self._own, self._other, self.node_id = own, other, other.node_id

    def post(self, *parts):
        self._other.gossip.receive(self._other.neighbours[self._own.node_id].connection, memoryview(b"".join(parts)))


class InTurn(Runtime):
    """Time stands still until it is told to pass, and the jobs wait until they are told to run."""

    def __init__(self):
        super().__init__()
        self.time, self.jobs, self.now = 0.0, deque(), lambda: self.time
        self.random.seed(0)

    def submit(self, function, *arguments):
        self.jobs.append((function, arguments))


class Node:
    """With ``like_a_device``, the arithmetic is done in the step and in large batches, as for a GPU."""

    def __init__(self, node_id, tensors, bits, dtype, tracking, runtime, like_a_device):
        self.node_id, self.tensors, self.neighbours, self.steps = node_id, tensors, {}, 0
        shared = SharedParameters(tensors, LocalRanks(None))
        if like_a_device:
            shared.device.is_host, shared.device.batch = False, 1 << 25
            shared.device.fetch = lambda tensors, deliver: deliver(tensors)
        self.parameters, self.driver = shared.own, Driver(self, runtime, None)
        tracker = Tracker(self.parameters.track(), is_plain_sgd=False) if tracking else None
        self.driver.use(shared, Encoding(dtype, bits), tracker, str)
        self.gossip = self.driver.gossip = PairwiseGossip(self.neighbours.copy, runtime)
        self.driver.restart(0, 0)

    kind, name_of = "node", str

    def step(self, exchanges=True):
        self.steps = max(self.steps + 1, self.gossip.heard_step)
        return self.gossip.step(self.steps, self.steps, Activity.TRAINING, self.neighbours) if exchanges else []

    def values(self):
        """The exact values, in their logical order."""
        exact = self.parameters.exact([*range(len(self.tensors))])
        return torch.cat([(torch.view_as_real(z) if z.is_complex() else z).flatten().double() for z in exact])


class Network:
    """A node for each list of tensors. They step in turns that the test chooses, on links with no delay."""

    def __init__(self, models, bits, edges=KITE, dtype=torch.float32, tracking=False, devices=()):
        self.runtime = InTurn()
        self.nodes = [
            Node(index, tensors, bits, dtype, tracking, self.runtime, index in devices)
            for index, tensors in enumerate(models)
        ]
        for position, ends in enumerate(edges):
            for own, other in (ends, ends[::-1]):
                pipe = Pipe(self.nodes[own], self.nodes[other])
                self.nodes[own].neighbours[other] = Neighbour(pipe, own == ends[0], position / len(edges))

    def start_equal(self):
        for node in self.nodes:
            node.gossip.restart_references()

    def step(self, only=None):
        for node in self.nodes:
            if only is None or node.node_id in only:
                node.step()
                self.wait_for_workers()

    def settle(self):
        for node in self.nodes:
            node.gossip.close()
        while any(node.gossip.awaited_peer() is not None for node in self.nodes):
            self.wait_for_workers()
        for node in self.nodes:
            node.gossip.settle()

    def values(self):
        return torch.stack([node.values() for node in self.nodes])

    def wait_for_workers(self):
        while self.runtime.jobs:
            function, arguments = self.runtime.jobs.popleft()
            function(*arguments)
