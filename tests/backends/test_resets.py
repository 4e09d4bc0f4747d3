"""A connection that breaks between two living ranks."""

import random
import signal
import threading
import time

import pytest
import torch
from churn import Fleet, minimise
from problem import assert_same, irregular, recorded_warnings
from ranks import run

from torch_gradpush import GradientPush, Simulated
from torch_gradpush.backends.gloo.connections import sockets

MODES = [
    {"delay": 1, "wire_bits": 2},
    {"period": "auto", "wire_bits": 2},
    {"topology": irregular(4)},
    {"period": "auto", "topology": "ring"},
]


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 24))])
@pytest.mark.second_stage
def test_all_ranks_go_on_wherever_the_resets_fall_and_the_sums_hold_again(seed):
    def work(rank):
        z, chance = torch.zeros(500), random.Random(10 * seed + rank)
        options = {"on_peer_failure": "continue", "timeout": 20} | MODES[seed % 4]
        optimizer = GradientPush.wrap(torch.optim.SGD([z], 0.05), **options)
        optimizer.connect(None)
        connections = optimizer._node.backend.connections

        def reset():
            for _ in range(2):
                time.sleep(0.1 + chance.random() / 2)
                chance.choice([*connections.peers.values()]).pair.close()

        (thread := threading.Thread(target=reset)).start()
        with recorded_warnings() as messages:
            for step in optimizer.job_steps(400, every=10):
                z.grad = z - rank
                optimizer.step()
                time.sleep(0.003)
                if step % 10 == 0:
                    assert optimizer.consensus_gap() < 30
                if step == 300:
                    thread.join()
        assert optimizer.world_size == 4 and messages and all("was made again" in text for text in messages)
        # With references that differ at a link's two ends, gossip alone would go on moving the mean.
        mine = torch.cat([z.double() * optimizer.push_sum_weight(z), optimizer.push_sum_weight(z).view(1)])
        total = optimizer._node.ranks.total(mine, "the test")
        z.grad = None
        for _ in optimizer.job_steps(430):
            optimizer.step()
        optimizer.synchronize()
        assert_same(z.double(), total[:-1] / 4, 1e-5)
        assert float(total[-1]) == pytest.approx(4)
        return z

    first, *others = run(4, work, timeout=90)
    assert all(torch.equal(first, other) for other in others)
    assert_same(first, torch.full_like(first, 1.5), 0.3)


def test_two_ranks_stay_one_job_without_their_store_and_the_last_outlives_a_kill(tmp_path):
    store = tmp_path / "folder" / "store"
    store.parent.mkdir()
    with Fleet(tmp_path) as fleet:
        hosts = [fleet.start(minimise(f"file://{store}", target, min_ranks=2)) for target in range(2)]
        fleet.until_together(hosts)
        store.parent.rename(tmp_path / "gone")
        hosts[0].send(signal.SIGUSR1)
        fleet.until(lambda: all(host.last("epoch") for host in hosts))
        assert {entry["size"] for host in hosts for entry in host.entries("size")} == {2}
        hosts.pop().send(signal.SIGKILL)
        fleet.until_together(hosts, seconds=8)


@pytest.mark.parametrize("size", [2, 3])
@pytest.mark.one_case_first
def test_a_firewall_that_refuses_like_a_dead_host_leaves_one_job(size, tmp_path):
    """With a third rank as a witness nobody is lost. Two ranks take each other for dead, until they ask the store."""
    flag = tmp_path / "refusing"

    def add_the_firewall():
        knock = sockets.knock
        sockets.knock = lambda *arguments: not flag.exists() and knock(*arguments)

    with Fleet(tmp_path) as fleet:
        hosts = [
            fleet.start(minimise(f"file://{tmp_path}/store", 0, size, before=add_the_firewall)) for _ in range(size)
        ]
        fleet.until_together(hosts)
        flag.touch()
        hosts[0].send(signal.SIGUSR1)
        time.sleep(1)
        flag.unlink()
        if size == 2:
            fleet.until(lambda: any("never two jobs" in (host.last("error") or "") for host in hosts))
        fleet.until_together([host for host in hosts if not host.last("error")])
        assert sum(not host.last("error") for host in hosts) == (1, 3)[size - 2]


def test_a_resume_forgets_references_that_differ_between_a_link_s_ends():
    def build():
        return GradientPush([z], 0, backend=Simulated(3), wire_bits=2, init_sync=False)

    z = torch.randn(3, 200, generator=torch.Generator().manual_seed(0))
    mean, optimizer = z.mean(0), build()
    optimizer.step()
    state = optimizer.state_dict()
    state["state"][0]["gradient_push"]["references"]["in 0>1"] += 1
    (optimizer := build()).load_state_dict(state)
    for _ in range(4):
        optimizer.step()
    assert_same(z.mean(0), mean, 1e-5)
