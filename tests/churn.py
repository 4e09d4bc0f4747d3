"""Processes that start, die and freeze at any time, with no process group.

Each logs what it does, a JSON line at a time.
"""

import json
import os
import signal
import time
import traceback
import warnings

import cloudpickle
import pytest
import torch
from harness import hosts as network
from ranks import context, free_port

from torch_gradpush import ConsensusMonitor, Elastic, GradientPush, PeerError


def free_url():
    return f"tcp://127.0.0.1:{free_port()}"


def on_host(name):
    def move():
        network.enter(name)
        os.environ["GRADPUSH_KEY"] = "the key of a job between test hosts"
        del os.environ["GLOO_SOCKET_IFNAME"]

    return move


def _main(path, payload, interface):
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    os.environ.pop("GLOO_SOCKET_IFNAME", None)
    if interface:
        os.environ["GLOO_SOCKET_IFNAME"] = interface
    with open(path, "a", buffering=1) as file:

        def log(**entry):
            file.write(json.dumps(entry | {"time": time.monotonic()}) + "\n")

        try:
            cloudpickle.loads(payload)(log)
        except (PeerError, ValueError) as error:
            log(error=f"{type(error).__name__}: {error}")
        except BaseException:
            log(crash=traceback.format_exc())


class Host:
    def __init__(self, path, function, interface):
        path.touch()
        self._path, self._read, self._entries = path, 0, []
        self.process = context.Process(target=_main, args=(path, cloudpickle.dumps(function), interface))
        self.process.start()

    def send(self, signal_number):
        os.kill(self.process.pid, signal_number)

    def entries(self, key):
        with self._path.open("rb") as file:
            file.seek(self._read)
            whole = file.read().rpartition(b"\n")[0]
        self._read += len(whole) + bool(whole)
        self._entries += map(json.loads, whole.splitlines())
        return [entry for entry in self._entries if key in entry]

    def last(self, key):
        return found[-1][key] if (found := self.entries(key)) else None


class Fleet:
    """None of its hosts outlives the ``with`` block."""

    def __init__(self, folder):
        self.folder, self.hosts = folder, []

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        for host in self.hosts:
            host.process.kill()
            host.process.join()
        assert [crash for host in self.hosts if (crash := host.last("crash"))] == []

    def start(self, function, interface="lo"):
        self.hosts.append(Host(self.folder / f"host-{len(self.hosts)}.log", function, interface))
        return self.hosts[-1]

    def until(self, condition, seconds=30):
        deadline = time.monotonic() + seconds
        while not condition():
            if time.monotonic() > deadline:
                keys = ("step", "size", "error", "crash")
                pytest.fail(f"after {seconds} s: {[[host.last(key) for key in keys] for host in self.hosts[-9:]]}")
            time.sleep(0.01)

    def until_together(self, hosts, seconds=30):
        """Until these hosts, and no others, step as one job."""
        since = time.monotonic()

        def steps_with_the_rest(host):
            latest = host.entries("size")[-1:]
            return latest and latest[0]["time"] > since and latest[0]["size"] == len(hosts)

        self.until(lambda: all(map(steps_with_the_rest, hosts)), seconds)


def minimise(url, target, min_ranks=1, width=2, wrapped=False, before=None, each_step=None, log_dir=None, **options):
    """A host that minimises (z - target)^2 / 2 until SIGTERM. On SIGUSR1 it resets one of its connections."""

    def work(log):
        stop = []
        signal.signal(signal.SIGTERM, lambda *_: stop.append(True))
        if before:
            before()
        model = torch.nn.ParameterList([torch.full((width,), float(target))])
        model.register_buffer("mark", torch.tensor(float(target)))
        settings = {"backend": Elastic(url, min_ranks), "timeout": 10} | options
        optimizer = GradientPush(model.parameters(), 0.03, **settings)
        if wrapped:
            base = torch.optim.SGD(model.parameters(), 0.01, momentum=0.5)
            base = torch.optim.AdamW(model.parameters(), 0.01) if wrapped == "AdamW" else base
            optimizer = GradientPush.wrap(base, **settings)
        step = optimizer.connect(model)
        node, backend = optimizer._node, optimizer._node.backend
        signal.signal(
            signal.SIGUSR1, lambda *_: backend.connections.peers[backend.node_ids[backend.rank - 1]].pair.close()
        )
        if log_dir:
            ConsensusMonitor(optimizer, log_dir, every=10)
        log(joined=step, start=model[0][0].item(), mark=float(model.mark))
        while not stop:
            step += 1
            model[0].grad = model[0].detach() - target
            optimizer.step()
            inside = {"names": backend.node_ids, "epoch": backend._generation, "sent": node.engine.bytes_sent}
            log(step=step, size=optimizer.world_size, rank=optimizer.rank, z=model[0][0].item(), **inside)
            if each_step:
                each_step(step, model, optimizer)
            time.sleep(0.004)

    return work
