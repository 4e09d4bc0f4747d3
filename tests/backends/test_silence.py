"""Ranks that fall silent: only a majority goes on without them."""

import os
import signal
import time
from functools import partial

import pytest
import torch
import torch.distributed as dist
from churn import Fleet, minimise, on_host
from harness import hosts as network
from ranks import Ranks, die

from torch_gradpush import GradientPush, PeerError, save_checkpoint
from torch_gradpush.backends.gloo.connections.peer import Peer


@pytest.mark.parametrize("fault", ["frozen", "stuck"])
@pytest.mark.second_stage
def test_a_silent_rank_is_dropped_and_on_waking_stops_and_saves_only_itself(fault, tmp_path):
    def work(rank):
        model = torch.nn.ParameterList([torch.zeros(2)])
        optimizer = GradientPush(model.parameters(), 0.05, on_peer_failure="continue", timeout=2, delay=1)
        try:
            for step in range(1, 201):
                if (rank, step) == (0, 10):
                    dist.barrier()
                    die(signal.SIGSTOP) if fault == "frozen" else wait_for(tmp_path / "done")
                    model[0].detach().fill_(1e6)  # whatever it sends now must reach nobody
                elif step == 10:
                    dist.barrier()
                model[0].grad = model[0].detach() - rank
                optimizer.step()
        except PeerError as error:
            with pytest.warns(UserWarning, match="saved alone"):
                save_checkpoint(tmp_path / "saved", model, optimizer)
            return str(error)
        save_checkpoint(tmp_path / "saved", model, optimizer)
        (tmp_path / "done").touch()
        wait_for(tmp_path / "saved" / "rescued-rank-0")
        optimizer.synchronize()
        return optimizer.world_size, round(model[0][0].item(), 1)

    with Ranks(4, work) as ranks:
        wait_for(tmp_path / "done")
        os.kill(ranks.processes[0].pid, signal.SIGCONT)
        dropped, *others = ranks.results()
    assert "rank 0 has been dropped from the job" in dropped and others == [(3, 2.0)] * 3
    assert sorted(path.name for path in (tmp_path / "saved").iterdir()) == [
        "checkpoint-000001-step-200",
        "rescued-rank-0",
    ]


def wait_for(path):
    deadline = time.monotonic() + 40
    while not path.exists() and time.monotonic() < deadline:
        time.sleep(0.02)


def test_half_is_no_majority(tmp_path):
    with Fleet(tmp_path) as fleet:
        hosts = [fleet.start(minimise(f"file://{tmp_path}/store", 0, min_ranks=4, timeout=2)) for _ in range(4)]
        fleet.until_together(hosts)
        for host in hosts[:2]:
            host.send(signal.SIGSTOP)
        fleet.until(lambda: all("not a majority" in (host.last("error") or "") for host in hosts[2:]))


def partition_heals(fleet, start, cut, heal, minority):
    hosts = [start(index) for index in range(5)]
    fleet.until_together(hosts)
    cut(hosts)
    majority = [host for index, host in enumerate(hosts) if index not in minority]
    fleet.until_together(majority)
    heal()
    fleet.until(lambda: all("dropped from the job" in (hosts[index].last("error") or "") for index in minority))
    assert all(hosts[index].last("size") == 5 for index in minority)
    fleet.until_together([*majority, *map(start, minority)])


@pytest.mark.second_stage
def test_a_partition_that_heals_makes_no_second_job(tmp_path):
    """Without root, no packets are dropped. The statuses across the cut are held back, and other bytes overlooked."""
    flag = tmp_path / "cut"

    def hold_statuses_across_the_cut():
        start, note_traffic = Peer.start, Peer.note_traffic

        def is_cut(peer):
            return flag.exists() and (peer.node_id < 2) != (peer._describe.__self__.node_id < 2)

        def held(peer, statuses):
            for status in statuses:
                while is_cut(peer):
                    time.sleep(0.01)
                yield status

        def start_holding(peer):
            peer._statuses.messages = partial(held, peer, peer._statuses.messages())
            start(peer)

        Peer.start, Peer.note_traffic = start_holding, lambda peer: not is_cut(peer) and note_traffic(peer)

    def start(index):
        host = fleet.start(
            minimise(f"file://{tmp_path}/store", index, 5, timeout=2, before=hold_statuses_across_the_cut)
        )
        time.sleep(0.5 * (index == 1))  # so that the first two hosts have the first two names
        return host

    with Fleet(tmp_path) as fleet:
        partition_heals(fleet, start, lambda hosts: flag.touch(), flag.unlink, [0, 1])


@pytest.mark.slow
@pytest.mark.skipif(not network.available(), reason="needs root and iproute2")
@pytest.mark.parametrize("minority", [[3], [0, 1]], ids=["one host", "3-2"])
def test_hosts_whose_packets_are_dropped(minority, tmp_path):
    def start(index):
        move = on_host(names[index])
        return fleet.start(minimise(f"tcp://{network.address(0)}:29400", index, 5, timeout=3, delay=1, before=move))

    with network.shaped_hosts(5, "100mbit") as names, Fleet(tmp_path) as fleet:
        cut, heal = lambda hosts: network.partition(names, minority), lambda: network.partition(names, [])
        partition_heals(fleet, start, cut, heal, minority)
