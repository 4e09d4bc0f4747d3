"""Running a function on real gloo ranks. They fork from a server that has imported torch, so they start quickly."""

import contextlib
import multiprocessing
import os
import pickle
import secrets
import signal
import socket
import tempfile
import threading
import time
import traceback
from datetime import timedelta
from pathlib import Path

import cloudpickle
import pytest
import torch
import torch.distributed as dist

from torch_gradpush.backends.gloo.connections import connections

context = multiprocessing.get_context("forkserver")
context.set_forkserver_preload(["preloaded"])
# The server takes its path from the environment, not from this process.
_PATHS = [
    str(Path(__file__).parents[1] / folder)
    for folder in ("tests", "tests/pairwise", "tests/site", "tests/integrations", "examples/benchmarks")
]
os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [*_PATHS, os.environ.get("PYTHONPATH")]))
# Without this, asking whether there is a GPU makes CUDA unusable in every later fork.
os.environ["PYTORCH_NVML_BASED_CUDA_CHECK"] = "1"
DEVICES = ["cpu", pytest.param("cuda", marks=pytest.mark.skipif(not torch.cuda.is_available(), reason="no GPU"))]


def _main(rank, size, folder, payload, device):
    torch.set_num_threads(1)
    os.environ["GLOO_SOCKET_IFNAME"] = socket.if_indextoname(1)  # the loopback
    result = Path(folder, f"result-{rank}")
    backend = "gloo"
    if device == "cuda":
        torch.cuda.set_device(rank % torch.cuda.device_count())
        backend = "cpu:gloo,cuda:nccl"
        # NCCL lets ranks share a GPU only if it takes them for different hosts, which then talk over the loopback.
        os.environ.update(NCCL_HOSTID=f"{folder}-{rank}", NCCL_SOCKET_IFNAME=socket.if_indextoname(1))
        os.environ.update(NCCL_IB_DISABLE="1", NCCL_P2P_DISABLE="1", NCCL_SHM_DISABLE="1")
    else:  # An example or a framework would otherwise choose the GPU by itself.
        os.environ["CUDA_VISIBLE_DEVICES"] = ""
    try:
        dist.init_process_group(
            backend, init_method=f"file://{folder}/store", rank=rank, world_size=size, timeout=timedelta(seconds=60)
        )
        dist.barrier()  # nobody leaves while another is still connecting
        result.write_bytes(pickle.dumps(cloudpickle.loads(payload)(rank)))
    except BaseException:
        result.with_suffix(".error").write_text(traceback.format_exc())
        raise


class Ranks:
    """``function(rank)`` running on ``size`` processes, none of which outlives the ``with`` block."""

    def __init__(self, size, function, device="cpu"):
        self._folder = tempfile.TemporaryDirectory()
        payload = cloudpickle.dumps(function)
        self.processes = [
            context.Process(target=_main, args=(rank, size, self._folder.name, payload, device)) for rank in range(size)
        ]

    def __enter__(self):
        for process in self.processes:
            process.start()
        return self

    def __exit__(self, *exception):
        for process in self.processes:
            process.kill()
            process.join()
        self._folder.cleanup()

    def results(self, timeout=60, without=()):
        """What the ranks returned. All but those in ``without`` must exit cleanly and in time."""
        deadline, folder = time.monotonic() + timeout, Path(self._folder.name)
        wanted = {rank: process for rank, process in enumerate(self.processes) if rank not in without}
        for process in wanted.values():
            process.join(max(0, deadline - time.monotonic()))
        if bad := {rank: process.exitcode for rank, process in wanted.items() if process.exitcode != 0}:
            errors = sorted(folder.glob("*.error"), key=os.path.getmtime)
            pytest.fail(f"exit codes {bad} (None hung)\n" + "\n".join(e.read_text() for e in errors), pytrace=False)
        return [pickle.loads((folder / f"result-{rank}").read_bytes()) for rank in wanted]


def run(size, function, timeout=60, without=(), device="cpu"):
    with Ranks(size, function, device) as ranks:
        return ranks.results(timeout, without)


def free_port(host="127.0.0.1"):
    """A port below those that the system hands out, so that gloo cannot take it before the test listens on it."""
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    for _ in range(100):
        port = 20_000 + secrets.randbelow(9000)
        with contextlib.suppress(OSError), socket.create_server((host, port), family=family):
            return port
    raise OSError(f"could not listen on {host}")


def die(signal_number=signal.SIGKILL):
    os.kill(os.getpid(), signal_number)


def die_mid_message():
    """Die just after the next share has begun to leave: it is far larger than the sockets' buffers."""
    send = connections.Connections.send

    def send_and_die(self, tensor, peer, tag):
        if tensor.nbytes > 1 << 20:
            time.sleep(0.3)  # the peer has now asked for it
            threading.Timer(0.001, die).start()
        return send(self, tensor, peer, tag)

    connections.Connections.send = send_and_die


def as_torchrun_would(rank):
    size = dist.get_world_size()
    settings = {"RANK": rank, "LOCAL_RANK": rank, "GROUP_RANK": 0, "WORLD_SIZE": size, "LOCAL_WORLD_SIZE": size}
    settings |= {"TORCHELASTIC_RUN_ID": "test", "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": 0, "OMP_NUM_THREADS": 1}
    os.environ.update({name: str(value) for name, value in settings.items()})
