"""The exchanges between pairs of neighbours under ``period="auto"``, on real ranks."""

import itertools
import os
import signal
import time

import pytest
import torch
import torch.distributed as dist
from churn import Fleet, minimise, on_host
from dense_replay import gradient_of, record_exchanges, replay
from harness import hosts as network
from problem import assert_same, asynchronous, irregular, recorded_warnings, small_chunks
from ranks import die, run

from torch_gradpush import PeerError, save_checkpoint
from torch_gradpush.pairwise.layout import Chunk
from torch_gradpush.pairwise.protocol.gossip import PairwiseGossip
from torch_gradpush.topology import Lossy, Schedule, Topology

# A triangle with a tail: the degrees are 2, 2, 3 and 1, and only one pair has edges both ways.
KITE = Schedule([[(0, 1), (1, 2)], [(2, 0), (2, 3)], [(3, 2)]])


@pytest.mark.parametrize(("wrapped", "bits"), [(False, None), (True, 2)])
def test_a_dense_reference_replays_the_exchanges_of_ranks_of_unequal_speed(wrapped, bits):
    lr, widths = 0.05, [300, 200, 500]

    def work(rank):
        small_chunks()
        params, log = [torch.zeros(width, dtype=torch.float64) for width in widths], []
        record_exchanges(log)
        optimizer = asynchronous(params, wrapped, lr, topology=KITE, wire_bits=bits)
        optimizer.connect(None)
        with optimizer.join():
            for _ in range((90, 70, 40, 20)[rank]):
                for param, gradient in zip(params, gradient_of(torch.cat(params), rank).split(widths)):
                    param.grad = gradient
                log.append(("step", None, None, None))
                optimizer.step()
                time.sleep((0.003, 0.004, 0.01, 0.02)[rank])
        assert optimizer.push_sum_weight(params[0]) == 1
        return log, torch.cat(params)

    logs, results = zip(*run(4, work))
    z, weights, ages = replay(logs, 1000, lr, bits)
    assert_same(torch.stack(results), z)
    assert {(i, j) for i, j, _ in weights if i < j} == {(0, 1), (1, 2), (0, 2), (2, 3)}
    assert all(weights[j, i, serial] == weight <= 0.5 for (i, j, serial), weight in weights.items())
    assert len(ages) > 2 and sum(weights.values()) > 20


@pytest.mark.second_stage
def test_16_bit_models_conserve_their_sum_and_reach_a_consensus_finer_than_their_rounding():
    modes = itertools.product((torch.bfloat16, torch.float16), ((True, 2), (True, None), (False, 8)))

    def work(rank):
        outcomes = []
        for dtype, (wrapped, bits) in modes:
            z = (1 + torch.rand(600, generator=torch.Generator().manual_seed(rank))).to(dtype)
            optimizer = asynchronous([z], wrapped, topology=KITE, wire_bits=bits, init_sync=False)
            start = z.double()
            for _ in optimizer.job_steps(120):
                z.grad = torch.zeros_like(z)
                optimizer.step()
                time.sleep(0.003)
            outcomes.append((start, optimizer.state_dict()["state"][0]["gradient_push"]["master"].double()))
        return outcomes

    for outcomes in zip(*run(4, work)):
        starts, ends = (torch.stack(part) for part in zip(*outcomes))
        assert_same(ends.mean(0), starts.mean(0), 2e-6)  # bfloat16's own spacing is 8e-3 here
        assert ends.std(0).mean() < starts.std(0).mean() / 10


@pytest.mark.parametrize("absence", ["in its own collective", "frozen"])
@pytest.mark.one_case_first
def test_the_others_reach_a_consensus_while_one_rank_is_away_and_it_then_takes_theirs(absence):
    def work(rank):
        z = torch.full((500,), float(rank))
        optimizer = asynchronous([z], True, init_sync=False, wire_bits=2)
        optimizer.connect(None)
        dist.all_gather_object(processes := [None] * 4, os.getpid())
        if rank == 3 and absence == "frozen":
            die(signal.SIGSTOP)
        if rank < 3:
            for _ in range(150):
                optimizer.step()
                time.sleep(0.003)
            os.kill(processes[3], signal.SIGCONT)
        dist.barrier()
        before = z.clone()
        optimizer.synchronize()
        return before, z

    before, after = (torch.stack(part) for part in zip(*run(4, work)))
    assert_same(before, torch.tensor([1.0, 1, 1, 3])[:, None].expand(4, 500), 0.05)
    assert_same(after, torch.full_like(after, 1.0), 1e-5)


@pytest.mark.second_stage
def test_a_rank_that_takes_no_step_is_never_late_one_that_finishes_is_no_fault_and_a_frozen_one_is_named():
    def work(rank):
        optimizer = asynchronous([torch.zeros(5)], True, timeout=1.5)
        optimizer.connect(None)

        def step_for(seconds):
            end = time.monotonic() + seconds
            while time.monotonic() < end:
                optimizer.step()
                time.sleep(0.005)

        if rank != 1:
            step_for(2.2 if rank else 4.4)  # rank 2 then waits in the collective for longer than the timeout
        else:
            time.sleep(2.2)
        optimizer.synchronize()
        if rank == 3:
            return
        step_for(0.7)
        if rank == 1:
            die(signal.SIGSTOP)
        with pytest.raises(PeerError, match="has not answered") as caught:
            step_for(20)
        assert caught.value.peer == 1

    run(4, work, without=[1])


@pytest.mark.parametrize("end", ["killed", "crashed"])
def test_a_lost_rank_is_named_even_by_ranks_that_are_not_its_neighbours(end):
    def work(rank):
        optimizer = asynchronous([torch.zeros(5)], True, topology="ring")
        with pytest.raises(PeerError, match="killed" if end == "killed" else "KeyError") as caught:
            for step in range(10**6):
                optimizer.step()
                time.sleep(0.005)
                if rank == 3 and step == 10:
                    die() if end == "killed" else {}["a mistake"]
        return caught.value.peer

    assert run(6, work, without=[3]) == [3] * 5


def test_a_death_loses_only_the_exchanges_with_the_dead_rank():
    """The rank that dies has the survivors' mean, and never answers, so they must end at that mean exactly."""

    def work(rank):
        small_chunks()
        z = torch.full((1000,), (0.0, 1.0, 5.0, 2.0)[rank], dtype=torch.float64)
        optimizer = asynchronous([z], True, wire_bits=4, init_sync=False, on_peer_failure="continue")
        optimizer.connect(None)
        if rank == 3:
            time.sleep(0.05)
            die()
        with recorded_warnings():
            for _ in optimizer.job_steps(100):
                optimizer.step()
                time.sleep(0.003)
            optimizer.synchronize()
        return z

    assert_same(run(4, work, without=[3]), [torch.full((1000,), 2.0, dtype=torch.float64)] * 3)


def test_after_synchronize_neither_the_gap_nor_a_save_nor_idle_steps_move_a_weight(tmp_path):
    def work(rank):
        for bits in (2, 8, None):
            model = torch.nn.ParameterList([torch.zeros(700)])
            optimizer = asynchronous(model.parameters(), True, topology=irregular(3), wire_bits=bits)
            for _ in optimizer.job_steps(20):
                model[0].grad = torch.randn(700, generator=torch.Generator().manual_seed(rank))
                optimizer.step()
                time.sleep(0.002)
            optimizer.synchronize(model)
            optimizer.zero_grad()
            before, sent = model[0].clone(), optimizer._node.engine.bytes_sent
            assert optimizer.consensus_gap() == 0
            save_checkpoint(tmp_path / str(bits), model, optimizer)
            optimizer.synchronize(model)
            assert optimizer._node.engine.bytes_sent == sent
            for _ in optimizer.job_steps(40):
                optimizer.step()
                time.sleep(0.002)
            assert torch.equal(model[0], before) and optimizer._node.engine.bytes_sent > sent

    run(3, work)


def test_zero_starts_jumps_and_damaged_references_cost_two_bits_and_the_ranks_still_agree():
    def work(rank):
        z, sizes = torch.zeros(20_000), []
        apply = PairwiseGossip._note_traffic

        def recorded(self, link, exchange):
            sizes.append((exchange.bytes_sent - 120) * 8 / exchange.chunk.length)
            apply(self, link, exchange)

        PairwiseGossip._note_traffic = recorded
        optimizer = asynchronous([z], True, wire_bits=2)
        optimizer.connect(None)
        noise = [torch.randn(20_000, generator=torch.Generator().manual_seed(seed)) for seed in range(4)]
        for step, jump in enumerate((noise[rank], 100 * noise[3] + noise[rank], noise[rank]), 1):
            z += jump
            if step == 3 and rank == 0:
                optimizer._node.engine.gossip._peers[1].reference.views(Chunk(5120, 19_968))[0][0].add_(1)
            for _ in optimizer.job_steps(150 * step):
                optimizer.step()
                time.sleep(0.003)
            assert optimizer.consensus_gap() < 0.05 * noise[0].norm()
        optimizer.synchronize()
        assert_same(z, sum(noise[:3]) + 100 * noise[3], 2e-3)
        return max(sizes)

    assert max(run(3, work)) < 2.2


def test_a_rank_that_has_left_join_still_connects_the_others():
    def work(rank):
        z = torch.full((10,), (4.0, 0.0, 8.0)[rank])
        line = Schedule([[(0, 1), (1, 0), (0, 2), (2, 0)]])
        optimizer = asynchronous([z], True, topology=line, init_sync=False)
        with optimizer.join():
            for _ in range(150 if rank else 0):
                optimizer.step()
                time.sleep(0.01)
        return z

    assert_same(run(3, work), [torch.full((10,), 4.0)] * 3, 0.1)


class LateRing(Topology):
    def edges(self, step, n):
        nodes = torch.arange(n if step % 50 == 49 else 0)
        return nodes, (nodes + 1) % n


@pytest.mark.second_stage
def test_every_topology_reaches_a_consensus():
    topologies = [
        "ring",
        "random",
        "cycle-plus-random",
        "alternating-stars",
        "complete",
        Lossy("ring", 0.5),
        LateRing(),
    ]

    def work(rank):
        for topology in topologies:
            z = torch.full((10,), float(rank))
            optimizer = asynchronous([z], False, topology=topology, init_sync=False)
            for _ in optimizer.job_steps(100):
                optimizer.step()
                time.sleep(0.003)
            assert_same(z, torch.full((10,), 2.0), 0.1)

    run(5, work)


@pytest.mark.skipif(not network.available(), reason="needs root and iproute2")
@pytest.mark.second_stage
def test_the_others_never_stop_exchanging_during_an_outage_or_the_removal_that_follows(tmp_path):
    def start(index):
        options = {"period": "auto", "wire_bits": 2, "timeout": 3, "before": on_host(names[index])}
        return fleet.start(minimise(f"tcp://{network.address(0)}:29400", index, 4, width=5000, **options))

    with network.shaped_hosts(4, "10mbit", "16kb") as names, Fleet(tmp_path) as fleet:
        hosts = [start(index) for index in range(4)]
        fleet.until_together(hosts)
        network.partition(names, {3})
        cut_at = time.monotonic()
        fleet.until_together(hosts[:3])
        time.sleep(0.3)
        for host in hosts[:3]:
            entries = [entry for entry in host.entries("sent") if entry["time"] > cut_at]
            exchanged_at = [new["time"] for old, new in itertools.pairwise(entries) if new["sent"] > old["sent"]]
            times = [cut_at, *exchanged_at, entries[-1]["time"]]
            assert times[-1] > cut_at + 2.5 and max(b - a for a, b in itertools.pairwise(times)) < 1
