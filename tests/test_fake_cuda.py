"""The device-side code on fake CUDA tensors, which refuse to mix devices and have no values to read.

That reaches the rule, the wires and the simulated backend. Streams, pinned memory and NCCL cannot be faked.
"""

import contextlib
import time
import weakref

import pytest
import torch
from ranks import run
from torch._subclasses.fake_tensor import FakeTensor, FakeTensorMode
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from torch_gradpush import GradientPush, Simulated
from torch_gradpush.backends import Route
from torch_gradpush.backends.simulated import SimulatedBackend
from torch_gradpush.pairwise import chunks as schedule
from torch_gradpush.pairwise import core as gossip
from torch_gradpush.synchronous import bucket

READS = {"item", "tolist", "cpu", "numpy", "equal", "nonzero", "__bool__", "__float__", "__int__", "__index__"}


class FakeDevice(TorchFunctionMode):
    """CPU tensors stay real. It counts what would make the host wait for the device, and reads zeros."""

    def __init__(self):
        super().__init__()
        self.fake, self.stalls = FakeTensorMode(allow_non_fake_inputs=True), []
        self.made = []  # the calls that allocated on the device
        self.held = self.peak = 0  # in bytes

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, name = kwargs or {}, getattr(function, "__name__", "")
        leaves = tree_leaves((args, kwargs))
        devices = [
            torch.device(leaf).type
            for leaf in leaves
            if isinstance(leaf, torch.device) or (isinstance(leaf, str) and leaf == "cpu")
        ]
        if not any(isinstance(leaf, FakeTensor) for leaf in leaves) and not {"cuda", "mps"} & {*devices}:
            return function(*args, **kwargs)
        source = args[0] if args else None
        if isinstance(source, FakeTensor) and (name in READS or (name == "to" and "cpu" in devices)):
            self.stalls.append(name)
            return function(torch.zeros(source.shape, dtype=source.dtype), *args[1:], **kwargs)
        from_host = name == "to" and not isinstance(source, FakeTensor)
        from_host |= name == "copy_" and torch.is_tensor(args[1]) and not isinstance(args[1], FakeTensor)
        if from_host and not kwargs.get("non_blocking"):
            self.stalls.append(f"{name} from the host")
        with self.fake:
            result = function(*args, **kwargs)
        aliases = name in ("__get__", "detach") or any(result is leaf for leaf in leaves)
        if isinstance(result, FakeTensor) and not result._is_view() and not aliases:
            self.made.append(name)
            self.held += result.nbytes
            self.peak = max(self.peak, self.held)
            weakref.finalize(result, self._free, result.nbytes)
        return result

    def _free(self, size):
        self.held -= size


def can_index_fake_cuda_tensors():
    with contextlib.suppress(RuntimeError), FakeDevice():
        return torch.zeros(2, device=torch.device("cuda", 0))[:1].shape == (1,)
    return False


MODES = [
    {},
    {"delay": 2},
    {"wire_dtype": torch.bfloat16},
    {"tracking": True},
    {"wire_bits": 2, "delay": 1},
    {"wire_bits": 8},
]


@pytest.mark.skipif(not can_index_fake_cuda_tensors(), reason="this torch asks for a driver even then")
@pytest.mark.parametrize("mode", [*MODES, {"wrap": True}, {"wrap": True, "delay": 1}], ids=str)
def test_a_step_reads_from_the_device_once_however_many_buckets_there_are(mode, monkeypatch):
    monkeypatch.setattr(bucket, "WIDTH", 0)
    options = {name: value for name, value in mode.items() if name != "wrap"}
    options |= {"backend": Simulated(3), "topology": "random", "init_sync": False}
    with FakeDevice() as device:
        params = [torch.zeros(3, 2, device=torch.device("cuda", 0)) for _ in range(5)]
        for param in params:
            param.grad = torch.ones_like(param)
        optimizer = GradientPush(params, 0.1, 0.1, **options)
        if "wrap" in mode:
            optimizer = GradientPush.wrap(torch.optim.SGD(params, 0.1, momentum=0.9, foreach=False), **options)
        for _ in range(4):
            device.stalls.clear()
            optimizer.step()
    assert len(optimizer._node.rule.buckets) == 5
    assert device.stalls == ["cpu"]


@pytest.mark.skipif(not can_index_fake_cuda_tensors(), reason="this torch asks for a driver even then")
@pytest.mark.parametrize("mode", [{"delay": 2, "wire_dtype": torch.bfloat16}, {"tracking": True, "wire_bits": 2}])
def test_a_state_dict_makes_no_copy_on_the_device(mode):
    with FakeDevice() as device:
        param = torch.zeros(3, 2, device=torch.device("cuda", 0))
        optimizer = GradientPush([param], 0.1, backend=Simulated(3), init_sync=False, **mode)
        for _ in range(3):
            optimizer.step()
        device.made.clear()
        state = optimizer.state_dict()
    assert device.made == [] and state["state"][0]["gradient_push"]["average"].is_cpu


@pytest.mark.skipif(not can_index_fake_cuda_tensors(), reason="this torch asks for a driver even then")
def test_an_asynchronous_wrapper_holds_a_few_chunks_on_the_device_and_the_references_on_the_host():
    def work(rank):
        from test_fake_cuda import FakeDevice

        schedule.LARGEST_CHUNK = gossip.LARGEST_CHUNK = 1024
        with FakeDevice() as device:
            params = [torch.zeros(8192, device=torch.device("cuda", 0)) for _ in range(4)]
            for param in params:
                param.grad = torch.ones_like(param)
            options = {"period": "auto", "wire_bits": 2, "wire_dtype": torch.bfloat16, "init_sync": False}
            optimizer = GradientPush.wrap(torch.optim.SGD(params, 0.1, foreach=False), **options)
            optimizer.connect(None)
            device.peak = before = device.held
            for _ in range(40):
                optimizer.step()
                time.sleep(0.005)
            with optimizer.join():
                pass
        references = [reference for (reference,) in optimizer._node.asynchronous.gossip._references.values()]
        assert all(type(reference) is torch.Tensor and reference.is_cpu for reference in references)
        return (device.peak - before) / (4 * 1024), sum(reference.nbytes for reference in references) / (4 * 4 * 8192)

    for chunks, copies in run(4, work):
        assert 1 <= chunks < 3 and copies == 1.5


class Launches(TorchDispatchMode):
    """Counts the operations on the device that are more than a view or an allocation."""

    count = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        on_device = any(torch.is_tensor(leaf) and leaf.is_meta for leaf in tree_leaves((args, result)))
        self.count += on_device and not function.is_view and "empty" not in function.__name__
        return result


class OnePeer(SimulatedBackend):
    """A rank's view of a ring. What it sends comes back from the other side."""

    def route(self, topology, index):
        return Route(torch.ones(1, 1, dtype=torch.float64), None, None)

    def links(self, route):
        return [(0, 1)], [(2, 0)]

    def exchange(self, outgoing, incoming, size):
        return lambda: {(2, 0): outgoing[0, 1]}


def test_a_coded_step_of_a_model_of_125_million_numbers_launches_few_kernels(monkeypatch):
    monkeypatch.setattr(torch.Tensor, "cpu", lambda tensor: torch.zeros(tensor.shape))  # meta tensors have no values
    layer = [(768,)] * 6 + [(2304,), (3072,), (2304, 768), (768, 768), (3072, 768), (768, 3072)]
    params = [torch.empty(shape, device="meta") for shape in [(50257, 768), (1024, 768), *layer * 12]]
    for param in params:
        param.grad = torch.empty_like(param)
    optimizer = GradientPush.wrap(torch.optim.SGD(params, 0.1, foreach=True), delay=1, wire_bits=2)
    optimizer._node._backend = OnePeer(1)
    for _ in range(3):
        sent = optimizer._node.rule.bytes_sent
        with Launches() as launches:
            optimizer.step()
    assert 3.2e7 < optimizer._node.rule.bytes_sent - sent < 3.4e7
    assert 500 < launches.count < 4000


def test_mps_is_refused():
    with FakeDevice(), pytest.raises(ValueError, match="float64"):
        GradientPush([torch.zeros(1, device=torch.device("mps", 0))], 0.1)
