"""The package's own collectives, and the messages under them."""

import os
import time

import pytest
import torch
from harness import hosts as network
from ranks import run

from torch_gradpush.backends.gloo.backend import open_group


def tree_sum(values):
    """Add neighbours, then neighbouring sums, and so on."""
    while len(values) > 1:
        values = [sum(values[index : index + 2]) for index in range(0, len(values), 2)]
    return values[0]


@pytest.mark.parametrize("size", [5, 6])  # five ranks are all connected to each other, and six are not
@pytest.mark.second_stage
def test_every_size_of_message_arrives_whole_and_small_sums_are_in_one_order(size):
    def values_of(rank, length):
        return torch.randn(length, generator=torch.Generator().manual_seed(rank)) * 10.0**rank

    def work(rank):
        backend = open_group(None, 20, 0)
        small = backend.total(values_of(rank, 500), "a test")
        assert torch.equal(small, tree_sum([values_of(other, 500) for other in range(size)]))
        for length in (1, 2049, 32768, 32769, 400_000):
            assert torch.equal(backend.broadcast(values_of(rank, length), "a test"), values_of(0, length))
            total = backend.total(torch.arange(length) * rank, "a test")
            assert torch.equal(total, torch.arange(length) * sum(range(size)))
        for length in (0, 49, 50, 3000):
            assert backend.gather("x" * length * rank, "a test") == {i: "x" * length * i for i in range(size)}
        parts = [bytes([other]) * (1 + 70_000 * other) for other in range(size)]
        assert backend.collect(parts[rank], "a test") == (parts if rank == 0 else [])

    run(size, work)


@pytest.mark.skipif(not network.available(), reason="needs root and iproute2")
@pytest.mark.second_stage
def test_on_a_distant_link_a_small_collective_takes_half_a_round_trip():
    def work(rank):
        network.enter(names[rank])
        os.environ["GLOO_SOCKET_IFNAME"] = "eth0"
        backend, seconds = open_group(None, 20, 0), []
        for _ in range(5):
            start = time.monotonic()
            backend.gather(rank, "a test")
            seconds.append(time.monotonic() - start)
        return sum(seconds[1:]) / 4

    with network.shaped_hosts(3, "10mbit", round_trip=0.4) as names:
        seconds = run(3, work)
    assert all(0.15 < each < 0.4 for each in seconds)
