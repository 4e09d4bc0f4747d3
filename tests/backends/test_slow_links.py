"""Messages that take far longer than the timeout, between network namespaces."""

import os
import time

import pytest
import torch
import torch.distributed as dist
from churn import Fleet, minimise, on_host
from harness import hosts as network
from ranks import run

from torch_gradpush import GradientPush
from torch_gradpush.backends.gloo.connections.sockets import Socket

pytestmark = pytest.mark.skipif(not network.available(), reason="needs root and iproute2")


@pytest.mark.parametrize("has_counters", [True, False], ids=["counters", "gVisor"])
@pytest.mark.parametrize(
    "options",
    [{}, pytest.param({"on_peer_failure": "continue", "period": "auto"}, marks=pytest.mark.slow)],
    ids=["raise", "auto"],
)
@pytest.mark.second_stage
def test_a_rank_whose_bytes_move_is_never_late_nor_are_those_that_wait_behind_it(options, has_counters, tmp_path):
    """Only rank 0's link is slow. Its share takes three timeouts."""

    def work(rank):
        if not has_counters and rank != 3:
            Socket.traffic = lambda self: 0
        dist.destroy_process_group()
        network.enter(names[rank])
        os.environ["GLOO_SOCKET_IFNAME"] = "eth0"
        dist.init_process_group("gloo", init_method=f"file://{tmp_path}/store", rank=rank, world_size=4)
        z = torch.full((200_000,), float(rank))
        optimizer = GradientPush([z], 0, topology="ring", timeout=1, init_sync=False, **options)
        if options:
            optimizer.connect(None)
            optimizer._node.backend.total(z[:100_000], "a collective")
        for _ in range(150 if options else 1):
            optimizer.step()
            time.sleep(0.02)
        if options:
            dist.barrier()  # a rank that left now would be dropped by those that still step
            return optimizer.world_size, float(z[0])
        for _ in range(3):  # rank 3 waits for rank 2, and that for rank 1, which is still receiving
            optimizer._node.backend.total(z[:1], "a collective")
        return optimizer.world_size, float(z[0])

    with network.shaped_hosts(4, "1gbit") as names:
        network.set_rate(names[0], "2mbit")
        sizes, values = zip(*run(4, work))
    assert sizes == (4,) * 4 and (options or values == (1.5, 0.5, 1.5, 2.5))


@pytest.mark.slow
def test_the_others_train_on_while_a_newcomer_fetches_for_several_timeouts_and_churn_sends_little(tmp_path):
    def start(index):
        options = {"wrapped": "AdamW", "wire_bits": 2, "delay": 1, "timeout": 1.5, "before": on_host(names[index])}
        return fleet.start(minimise(f"tcp://{network.address(0)}:29400", 10 + index / 10, 3, width=250_000, **options))

    def bytes_a_step(host, first, count):
        sent = {entry["step"]: entry["sent"] for entry in host.entries("sent")}
        return [sent[step + 1] - sent[step] for step in range(first, first + count)]

    with network.shaped_hosts(4, "10mbit", "16kb") as names, Fleet(tmp_path) as fleet:
        hosts = [start(index) for index in range(3)]
        fleet.until_together(hosts)
        fleet.until(lambda: hosts[0].last("step") > 12)
        before = hosts[0].last("step")
        hosts.append(start(3))
        fleet.until_together(hosts, seconds=60)
        entered = hosts[3].last("joined")
        assert entered > before + 10
        fleet.until(lambda: hosts[0].last("step") > entered + 10)
        hosts.pop(1).process.kill()
        killed = hosts[0].last("step")
        fleet.until(lambda: hosts[0].last("step") > killed + 12)
        assert not any(host.last("error") for host in hosts) and hosts[0].last("size") == 3
    coded = 250_000 * 34 / 128
    assert max(bytes_a_step(hosts[1], entered - 1, 8)) < 5.1 * coded  # in full would be 16 times
    assert max(bytes_a_step(hosts[0], killed - 1, 12)) < 1.1 * coded


@pytest.mark.slow
def test_hosts_use_the_interface_that_leads_to_the_store_and_an_unreachable_one_is_told(tmp_path):
    def start(index):
        return fleet.start(minimise(f"tcp://{network.address(0)}:29400", 0, 2, timeout=2, before=on_host(names[index])))

    with network.shaped_hosts(3, "1gbit") as names, Fleet(tmp_path) as fleet:
        hosts = [start(0), start(1)]
        fleet.until_together(hosts)
        network.close_ports(names[2], but=29400)
        stranger = start(2)
        fleet.until(lambda: stranger.last("error"), seconds=60)
        assert "firewall" in stranger.last("error") and network.address(2) in stranger.last("error")
        fleet.until_together(hosts)
        assert {entry["epoch"] for entry in hosts[0].entries("epoch")} == {0}


@pytest.mark.slow
def test_a_newcomer_joins_a_job_of_ten_from_600_ms_away(tmp_path):
    def start(index):
        options = {"period": "auto", "timeout": 10, "before": on_host(names[index])}
        url, pause = f"tcp://{network.address(0)}:29400", lambda *_: time.sleep(0.2)
        return fleet.start(minimise(url, 0, 10, each_step=pause, **options))

    with network.shaped_hosts(2, "10mbit", round_trip=0.6) as names, Fleet(tmp_path) as fleet:
        hosts = [start(0) for _ in range(10)]
        fleet.until_together(hosts)
        fleet.until_together([*hosts, start(1)], seconds=60)
