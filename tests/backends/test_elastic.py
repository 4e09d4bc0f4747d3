"""Ranks that come and go."""

import random
import signal
import time
from collections import defaultdict

import pytest
import torch
import torch.distributed as dist
from churn import Fleet, free_url, minimise
from problem import irregular, read_scalars
from ranks import die

from torch_gradpush import Elastic, GradientPush, load_checkpoint, save_checkpoint
from torch_gradpush.backends.distributed import elastic


def until_near(fleet, hosts, optimum):
    fleet.until_together(hosts)
    fleet.until(lambda: all(abs(host.last("z") - optimum) < 0.2 for host in hosts))


def test_every_first_rank_is_replaced_and_the_job_follows_the_optimum_of_those_present(tmp_path):
    url = f"file://{tmp_path}/store"

    def save(step, model, optimizer):
        if step % 50 == 0:
            save_checkpoint(tmp_path / "saved", model, optimizer, extra=step)

    def start(target):
        options = {"wrapped": True, "delay": 1, "wire_bits": 2, "each_step": save, "log_dir": tmp_path / "log"}
        return fleet.start(minimise(url, target, min_ranks=3, **options))

    with Fleet(tmp_path) as fleet:
        hosts = [start(target) for target in range(3)]
        until_near(fleet, hosts, 1)
        assert [host.last("joined") for host in hosts] == [0] * 3
        mark = hosts[0].last("mark")
        for target, farewell in zip((3, 4, 5), (signal.SIGKILL, signal.SIGTERM, signal.SIGKILL)):
            hosts.append(newcomer := start(target))
            until_near(fleet, hosts, target - 1.5)
            assert newcomer.last("joined") > 0 and newcomer.last("mark") == mark
            assert abs(newcomer.last("start") - (target - 2)) < 0.3
            hosts.pop(0).send(farewell)
            until_near(fleet, hosts, target - 1)
        assert sorted(host.last("rank") for host in hosts) == [0, 1, 2]
        step = hosts[0].last("step")
        fleet.until(lambda: hosts[0].last("step") > step + 110)
    assert set(read_scalars(tmp_path / "log")["comm/ranks"].values()) == {3, 4}
    model = torch.nn.ParameterList([torch.zeros(2)])
    model.register_buffer("mark", torch.zeros(()))
    assert load_checkpoint(tmp_path / "saved", model) > step and abs(model[0][0].item() - 4) < 0.1


def test_the_first_rank_leaves_with_the_store_and_a_later_rank_joins_the_same_job(tmp_path):
    url = free_url()
    with Fleet(tmp_path) as fleet:
        first = fleet.start(minimise(url, 0))
        fleet.until_together([first])
        hosts = [fleet.start(minimise(url, target)) for target in (1, 2)]
        fleet.until_together([first, *hosts])
        first.send(signal.SIGKILL)
        fleet.until_together(hosts)
        hosts.append(fleet.start(minimise(url, 3)))
        until_near(fleet, hosts, 2)
        assert hosts[-1].last("joined") > first.last("step")


def test_training_goes_on_while_the_store_is_frozen(tmp_path):
    url = free_url()

    def serve(log):
        store = dist.TCPStore("127.0.0.1", int(url.rpartition(":")[2]), is_master=True, wait_for_workers=False)
        log(port=store.port)
        time.sleep(100)

    with Fleet(tmp_path) as fleet:
        store = fleet.start(serve)
        fleet.until(lambda: store.last("port"))
        hosts = [fleet.start(minimise(url, target, min_ranks=3)) for target in range(3)]
        fleet.until_together(hosts)
        store.send(signal.SIGSTOP)
        hosts.pop(0).send(signal.SIGKILL)
        until_near(fleet, hosts, 1.5)


def test_bad_or_dying_newcomers_and_a_dying_server_leave_the_job_unharmed(tmp_path):
    url, fatal = f"file://{tmp_path}/store", tmp_path / "fatal"

    def die_when_serving():
        serve = elastic.ElasticBackend.serve

        def serve_or_die(*arguments):
            if fatal.exists():
                fatal.unlink()
                die()
            serve(*arguments)

        elastic.ElasticBackend.serve = serve_or_die

    def die_in(name):
        return lambda: setattr(elastic, name, lambda *_: die())

    with Fleet(tmp_path) as fleet:
        hosts = [fleet.start(minimise(url, 1, min_ranks=3, before=die_when_serving)) for _ in range(3)]
        fleet.until_together(hosts)
        for change, message in (({"width": 3}, "shape (3,)"), ({"delay": 1}, "delay is 1 on this rank")):
            stranger = fleet.start(minimise(url, 9, **change))
            fleet.until(lambda stranger=stranger: stranger.last("error"))
            assert stranger.last("error").startswith("ValueError") and message in stranger.last("error")
        for moment in ("Admission", "_fetch"):
            fleet.start(minimise(url, 9, before=die_in(moment))).process.join(30)
            fleet.until_together(hosts)
        fatal.touch()
        newcomer = fleet.start(minimise(url, 1))
        fleet.until(lambda: newcomer.last("joined"))
        until_near(fleet, [newcomer, *(host for host in hosts if host.process.is_alive())], 1)
        assert newcomer.last("size") == 3 and not any(host.last("error") for host in hosts)


def test_a_newcomer_does_not_wait_for_a_member_that_died_after_inviting_it(tmp_path):
    url = f"file://{tmp_path}/store"

    def add_a_ghost():
        invitation = elastic._await_invitation
        elastic._await_invitation = lambda *arguments: [*invitation(*arguments), 99]

    with Fleet(tmp_path) as fleet:
        hosts = [fleet.start(minimise(url, 0, min_ranks=2, timeout=2)) for _ in range(2)]
        fleet.until_together(hosts)
        hosts.append(fleet.start(minimise(url, 0, before=add_a_ghost)))  # it would wait far longer than they do
        fleet.until_together(hosts, seconds=8)


def test_a_job_that_has_ended_makes_way_for_the_next(tmp_path):
    store = dist.FileStore(str(tmp_path / "store"), -1)  # it keeps the file in being
    for _ in range(2):
        with Fleet(tmp_path) as fleet:
            host = fleet.start(minimise(f"file://{tmp_path}/store", 0, timeout=60))
            fleet.until_together([host], seconds=15)
            host.send(signal.SIGTERM)
            host.process.join(10)
            assert host.last("joined") == 0
    assert store.get("torch_gradpush/elastic/job") == b""


def test_what_cannot_be_elastic_is_refused(monkeypatch):
    def build(**options):
        return GradientPush([torch.zeros(1)], 0.1, backend=Elastic(dist.HashStore()), **options)

    for url in ("host:29400", "tcp://host", "tcp://host:port", "file://relative/path", "file:///no/such/folder/x", 5):
        with pytest.raises(ValueError, match="url must be"):
            Elastic(url)
    with pytest.raises(ValueError, match="fixed number of nodes"):
        build(topology=irregular(3))
    with pytest.raises(ValueError, match="wire_bits=8"):
        build(topology="random", wire_bits=2)
    with pytest.raises(RuntimeError, match=r"optimizer\.connect\(model\)"):
        build().step()
    monkeypatch.setattr("sys.platform", "darwin")
    with pytest.raises(ValueError, match="need Linux"):
        build()


@pytest.mark.parametrize("events", [12, pytest.param(200, marks=[pytest.mark.slow, pytest.mark.timeout(900)])])
def test_a_soak_of_joins_kills_and_freezes_never_hangs_and_never_splits(events, tmp_path):
    chance, url = random.Random(events), free_url()

    def start():
        return fleet.start(minimise(url, chance.random(), min_ranks=3, timeout=2, delay=1, wire_bits=2))

    with Fleet(tmp_path) as fleet:
        hosts, counts = [start() for _ in range(3)], defaultdict(int)
        fleet.until_together(hosts)
        while sum(counts.values()) < events:
            leaving = ["kill", "kill", "join and kill", "freeze"] * (len(hosts) > 2)
            event = chance.choice(leaving + ["join"] * 4 * (len(hosts) < 5))
            counts[event] += 1
            victim = hosts.pop(chance.randrange(len(hosts))) if event != "join" else None
            if "join" in event:
                hosts.append(start())
                time.sleep(chance.random() / 5)
            if victim:
                victim.send(signal.SIGSTOP if event == "freeze" else signal.SIGKILL)
            fleet.until_together(hosts, seconds=60)
            if event == "freeze":
                victim.send(signal.SIGCONT)
                victim.process.join(20)
                assert "dropped from the job" in victim.last("error")
        assert not any(host.last("error") for host in hosts)
    print(dict(counts))
    assert sum(host.last("joined") == 0 for host in fleet.hosts) == 3
    memberships = defaultdict(set)
    for entry in (entry for host in fleet.hosts for entry in host.entries("names")):
        memberships[entry["step"]].add(tuple(entry["names"]))
    # A rank that was ahead of the others when it was lost has taken a step or two that they took without it.
    disputed = {step for step, seen in memberships.items() if len(seen) > 1}
    assert not any({step + 1, step + 2} <= disputed for step in disputed)
