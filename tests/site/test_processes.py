"""Sites in processes of their own, which are killed, frozen, interrupted and cut off."""

import contextlib
import itertools
import os
import random
import shutil
import signal
import socket
import statistics
import struct
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from churn import Fleet
from harness import hosts as network
from timing.overheads import memory
from trainees import KEY, Trainee, free_address

from torch_gradpush import Site

needs_namespaces = pytest.mark.skipif(not network.available(), reason="needs root and iproute2")


@needs_namespaces
@pytest.mark.skipif(not shutil.which("nft"), reason="needs nftables")
def test_two_sites_behind_nat_train_with_a_public_one_and_the_wire_shows_no_weights(tmp_path):
    public, marked = f"{network.address(0)}:29400", 1.2345678

    def site(host, target):
        def work(log):
            network.enter(host)
            model = torch.nn.ParameterList([torch.zeros(100), torch.full((20_000,), marked if target == 0 else 0.0)])
            optimizer = torch.optim.SGD(model.parameters(), 0.05)
            # Those behind NAT listen too, where nobody can reach them.
            place = {"listen": ":29400", "peers": [public] * bool(target)}
            with Site(model, key=KEY, min_sites=3, wire_bits=None, total_steps=100, **place) as own:
                for _ in range(100):
                    model[0].grad = model[0].detach() - target
                    optimizer.step()
                    time.sleep(0.005)
                log(own=model[0][0].item(), links=sorted(len(row["links"]) for row in own.status()))
            log(final=torch.cat([*model]).tolist())

        return fleet.start(work)

    def capture():
        network.enter(names[0])
        with socket.socket(socket.AF_PACKET, socket.SOCK_RAW, socket.htons(3)) as tap:
            tap.settimeout(0.1)
            while not hosts or all(host.process.is_alive() for host in hosts):
                with contextlib.suppress(TimeoutError):
                    packets.append(tap.recv(1 << 16))

    packets, hosts = [], []
    with (
        network.shaped_hosts(3, "1gbit") as names,
        network.behind_nat(names[1]) as first,
        network.behind_nat(names[2]) as second,
        ThreadPoolExecutor(1) as pool,
        Fleet(tmp_path) as fleet,
    ):
        pool.submit(capture)
        hosts += [site(names[0], 0), site(first, 3), site(second, 6)]
        fleet.until(lambda: all(host.last("final") for host in hosts))
    finals = [host.last("final") for host in hosts]
    assert finals[0] == finals[1] == finals[2] and finals[0][::100][:2] == pytest.approx([3, marked], abs=0.1)
    assert hosts[0].last("own") > 1.5 and [1, 1, 2] in [host.last("links") for host in hosts]
    traffic = b"".join(packets)
    assert len(traffic) > 10 * 80_000 and struct.pack("<f", marked) * 2 not in traffic and b"lineage" not in traffic


def test_ctrl_c_interrupts_the_waits_and_a_killed_site_s_loader_workers_keep_no_connection(tmp_path):
    address, nowhere = free_address(), free_address()

    def work(log):
        signal.signal(signal.SIGINT, signal.default_int_handler)
        for wait in (lambda: Trainee(peers=[nowhere]), lambda: Trainee(peers=[address]).site.finish()):
            threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT)).start()
            with pytest.raises(KeyboardInterrupt):
                wait()
        Trainee(peers=[address], name="forked")
        loader = torch.utils.data.DataLoader(range(4), num_workers=1, multiprocessing_context="fork")
        next(batches := iter(loader))
        log(worker=batches._workers[0].pid)
        time.sleep(60)

    with Fleet(tmp_path) as fleet:
        hub, host = Trainee(listen=address), fleet.start(work)
        fleet.until(lambda: host.last("worker") and "forked" in str(hub.site.status()))
        host.process.kill()
        fleet.until(lambda: len(hub.site.status()) == 1, seconds=2)
        os.kill(host.last("worker"), signal.SIGKILL)


def regression(host, index, seconds, folder):
    """A site that fits one noisy linear map with all the others, and takes ``seconds`` to a step."""

    def work(log):
        network.enter(host)
        torch.manual_seed(0)
        truth = torch.randn(200, 50) / 200**0.5
        torch.manual_seed(os.getpid())
        model = torch.nn.Linear(200, 50)
        optimizer = torch.optim.SGD(model.parameters(), 0.5)

        def loss(count):
            inputs = torch.randn(count, 200)
            return (model(inputs) - inputs @ truth - 0.3 * torch.randn(count, 50)).square().mean()

        peers = [f"{network.address(other)}:29400" for other in range(2) if other != index]
        site = Site(model, key=KEY, listen=":29400" * (index < 3), peers=peers * bool(index), name=str(index))
        site._mixer.member.network._silence = 1.5
        while not (folder / "stop").exists():
            began = time.monotonic()
            optimizer.zero_grad()
            loss(16).backward()
            optimizer.step()
            resources = [threading.active_count(), len(os.listdir("/proc/self/fd")), memory("VmRSS") / 1e6]
            log(seconds=time.monotonic() - began, resources=resources, sites=len(site.status()))
            time.sleep(seconds)
        site.finish()
        torch.manual_seed(1)
        log(loss=loss(20_000).item())

    return work


@needs_namespaces
@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1])
def test_a_soak_of_joins_kills_freezes_resets_and_partitions(seed, tmp_path):
    def run(events, folder):
        folder.mkdir()
        chance, frozen = random.Random(seed), []
        with network.shaped_hosts(5, "100mbit", "64kb") as names, Fleet(folder) as fleet:

            def start(index):
                return fleet.start(regression(names[index], index, 0.005 * (1 + index % 2), folder))

            hosts = [*map(start, range(5))]
            fleet.until(lambda: all(host.last("sites") == 5 for host in hosts))
            time.sleep(5)
            for _ in range(events):
                # The last site is never stopped, so that its resources can be followed throughout.
                event, index = chance.choice(["kill", "freeze", "reset", "partition"]), chance.randrange(4)
                if event == "kill":
                    hosts[index].process.kill()
                    time.sleep(chance.random())
                    hosts[index] = start(index)
                elif event == "freeze":
                    frozen.append(hosts[index])
                    hosts[index].send(signal.SIGSTOP)
                    time.sleep(2.5 * chance.random())
                    hosts[index].send(signal.SIGCONT)
                elif event == "reset":
                    network.reset(names[chance.randrange(5)], network.address(index))
                else:
                    network.partition(names, chance.sample(range(5), 2))
                    time.sleep(2.5 * chance.random())
                    network.partition(names, ())
                time.sleep(chance.random())
            settled_at = time.monotonic() + 3
            fleet.until(lambda: time.monotonic() > settled_at and all(host.last("sites") == 5 for host in hosts))
            (folder / "stop").touch()
            fleet.until(lambda: all(host.last("loss") for host in hosts))
            assert len({host.last("loss") for host in hosts}) == 1
            # A freeze may fall inside a step, so the freezes that one site has had excuse as many of its steps.
            longest = [
                sorted(entry["seconds"] for entry in host.entries("seconds"))[: -frozen.count(host) or None]
                for host in fleet.hosts
            ]
            rows = [entry["resources"] for entry in hosts[-1].entries("resources")]
            early, late = ([*map(statistics.median, zip(*part))] for part in (rows[400:600], rows[-200:]))
            return hosts[0].last("loss"), max(itertools.chain(*longest)), early, late

    (quiet, *_), (loss, longest, early, late) = run(0, tmp_path / "quiet"), run(32, tmp_path / "soak")
    print(
        f"loss {loss:.4f} against {quiet:.4f}, longest step {longest:.2f} s, threads, files and MB {early} then {late}"
    )
    assert loss < 1.05 * quiet and longest < 0.5
    assert late[0] <= early[0] + 2 and late[1] <= early[1] + 2 and late[2] < early[2] + 10
