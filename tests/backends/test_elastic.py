"""Ranks that come and go."""

import random
import signal
import time
from collections import defaultdict

import pytest
import torch
import torch.distributed as dist
from churn import Fleet, free_url, minimise, on_host
from harness import hosts as network
from problem import irregular, read_scalars
from ranks import die

from torch_gradpush import Elastic, GradientPush, load_checkpoint, save_checkpoint
from torch_gradpush.backends.elastic import backend as elastic


def until_near(fleet, hosts, optimum):
    fleet.until_together(hosts)
    fleet.until(lambda: all(abs(host.last("z") - optimum) < 0.2 for host in hosts))


@pytest.mark.slow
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


@pytest.mark.second_stage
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


@pytest.mark.second_stage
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

        def serve_or_die(*arguments, **options):
            if fatal.exists():
                fatal.unlink()
                die()
            serve(*arguments, **options)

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


@pytest.mark.second_stage
def test_a_newcomer_gets_in_although_a_member_has_died_since_its_invitation(tmp_path):
    url = f"file://{tmp_path}/store"

    def add_a_ghost():
        invitation = elastic._await_invitation

        def with_a_ghost(*arguments):
            answer = invitation(*arguments)
            return answer | {"members": [*answer["members"], 99]}

        elastic._await_invitation = with_a_ghost

    with Fleet(tmp_path) as fleet:
        hosts = [fleet.start(minimise(url, 0, min_ranks=2, timeout=2)) for _ in range(2)]
        fleet.until_together(hosts)
        hosts.append(fleet.start(minimise(url, 0, timeout=2, before=add_a_ghost)))
        fleet.until_together(hosts)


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


@pytest.mark.skipif(not network.available(), reason="needs root and iproute2")
@pytest.mark.parametrize(
    ("count", "width", "options"),
    [
        pytest.param(6, 20_000, {"delay": 1}, marks=pytest.mark.slow),
        *(
            pytest.param(40, 200_000, options, marks=[pytest.mark.slow, pytest.mark.timeout(1500)])
            for options in ({"delay": 1}, {"period": "auto"})
        ),
    ],
    ids=["short", "long", "long-auto"],
)
def test_a_soak_on_slow_links_loses_no_healthy_rank_never_hangs_and_never_splits(count, width, options, tmp_path):
    """In the long runs, a newcomer's state takes three timeouts or more. The first host has the store, and stays."""
    chance, places = random.Random(count), {}

    def start():
        place = min({*range(6)} - {place for host, place in places.items() if host.process.is_alive()})
        settings = {"wrapped": "AdamW", "wire_bits": 2, "timeout": 2, "before": on_host(names[place])} | options
        host = fleet.start(minimise(f"tcp://{network.address(0)}:29400", chance.random(), 3, width, **settings))
        places[host] = place
        return host

    with network.shaped_hosts(6, "4mbit", "16kb") as names, Fleet(tmp_path) as fleet:
        hosts, counts = [start() for _ in range(3)], defaultdict(int)
        fleet.until_together(hosts)
        events = ["join", "reset", "join and kill", "outage", "freeze", "join"]
        while sum(counts.values()) < count:
            leaving = ["kill", "join and kill", "freeze"] * (len(hosts) > 2)
            event = (
                events.pop(0)
                if events
                else chance.choice([*leaving, "reset", "outage", *["join"] * 2 * (len(hosts) < 5)])
            )
            counts[event] += 1
            one, other = (places[host] for host in chance.sample(hosts, 2))
            victim = hosts.pop(chance.randrange(1, len(hosts))) if event in leaving else None
            if event == "reset":
                network.reset(names[one], network.address(other))
            if event == "outage":
                network.partition(names, [one])
                time.sleep(0.5)
                network.partition(names, [])
            if "join" in event:
                hosts.append(start())
            time.sleep(chance.random() * (width / 30_000 if event == "join and kill" else 0.5))
            if victim:
                victim.send(signal.SIGSTOP if event == "freeze" else signal.SIGKILL)
                name = victim.last("names")[victim.last("rank")]
                fleet.until(lambda name=name: name not in hosts[0].last("names"))
            fleet.until_together(hosts, seconds=90)
            if event == "freeze":
                victim.send(signal.SIGCONT)
                victim.process.join(20)
                assert "dropped from the job" in victim.last("error")
        fleet.until_together(hosts)
        assert not any(host.last("error") for host in hosts)
    print(dict(counts))
    assert sum(host.last("joined") == 0 for host in fleet.hosts) == 3
    memberships = defaultdict(set)
    for entry in (entry for host in fleet.hosts for entry in host.entries("names")):
        memberships[entry["epoch"]].add(tuple(entry["names"]))
    assert all(len(seen) == 1 for seen in memberships.values())
