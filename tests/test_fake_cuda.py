"""The device-side code on fake CUDA tensors, which refuse to mix devices and have no values to read.

That reaches the rule, the wires and the simulated backend. Streams, pinned memory and NCCL cannot be faked.
"""

import contextlib
import gc
import time
import weakref
from collections import Counter
from threading import get_ident
from types import SimpleNamespace

import pytest
import torch
import torch.distributed as dist
from problem import recorded_warnings, small_chunks
from ranks import run
from torch._subclasses.fake_tensor import FakeTensor, FakeTensorMode
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from torch_gradpush import GossipDataParallel, GradientPush, Simulated
from torch_gradpush.backends import Route
from torch_gradpush.backends.simulated import SimulatedBackend
from torch_gradpush.numerics import chunk_quantizer
from torch_gradpush.parallel import node_behind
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
        if name == "data_ptr":
            return id(source)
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
@pytest.mark.one_case_first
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
    assert len(optimizer._node.engine.rule.buckets) == 5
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


class Copies(FakeDevice):
    """Also counts the bytes that the training thread copies, and stands in for pinned memory and events."""

    def __init__(self):
        super().__init__()
        self.copied, self.pinned, self.waiting_threads = Counter(), set(), set()
        event = SimpleNamespace(record=lambda _: None, synchronize=lambda: self.waiting_threads.add(get_ident()))
        torch.cuda.Event, torch.cuda.current_stream = lambda **_: event, lambda device: None
        torch.cuda.device = lambda device: contextlib.nullcontext()

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), getattr(function, "__name__", "")
        if kwargs.pop("pin_memory", False) or name == "pin_memory":
            block = args[0] if name == "pin_memory" else function(*args, **kwargs)
            self.pinned.add(block.untyped_storage().data_ptr())
            return block
        if name == "_foreach_copy_" and isinstance(args[0][0], FakeTensor) != isinstance(args[1][0], FakeTensor):
            for target, source in zip(*args):
                assert (target.shape, target.dtype) == (source.shape, source.dtype)
                self._note(source if isinstance(target, FakeTensor) else target.zero_(), kwargs)
            return None
        result = super().__torch_function__(function, types, args, kwargs)
        if name == "to" and isinstance(result, FakeTensor) and not isinstance(args[0], FakeTensor):
            self._note(args[0], kwargs)
        return result

    def _note(self, on_host, kwargs):
        if not (kwargs.get("non_blocking") and on_host.untyped_storage().data_ptr() in self.pinned):
            self.stalls.append("a copy of pageable memory")
        self.copied[on_host.dtype] += on_host.nbytes


@pytest.mark.skipif(not can_index_fake_cuda_tensors(), reason="this torch asks for a driver even then")
@pytest.mark.parametrize("kind", ["wrap", "paper's rule", "bfloat16 module", "tracking"])
@pytest.mark.one_case_first
def test_an_asynchronous_step_never_waits_even_if_a_peer_has_no_device(kind):
    def work(rank):
        from test_fake_cuda import Copies

        small_chunks(1024)
        options = {"period": "auto", "wire_bits": 2, "init_sync": False, "tracking": kind == "tracking"}
        options["average"] = False
        with Copies() as device, recorded_warnings():
            place = torch.device("cuda", 0) if rank else "cpu"
            dtype = torch.bfloat16 if kind == "bfloat16 module" else torch.float32
            params = [torch.zeros(8192, dtype=dtype, device=place) for _ in range(4)]
            for param in params:
                param.grad = torch.ones_like(param)
            rotation = chunk_quantizer.rotation_of(0, params[0].device)  # The constants are uploaded once.
            for bits in (2, 8):
                row = torch.zeros(1, 16 * bits + 2, dtype=torch.uint8, device=place)
                chunk_quantizer.dequantize(row, bits, rotation, torch.empty(1, 128, device=place))
            size, before = sum(param.nbytes for param in params), device.held
            optimizer = torch.optim.SGD(params, 0.1, foreach=False)
            if kind == "bfloat16 module":
                module = torch.nn.Module()
                module.named_parameters = lambda *_, **__: ((str(index), param) for index, param in enumerate(params))
                params[0].requires_grad_()
                node = node_behind(model := GossipDataParallel(module, **options))
            else:
                is_own = kind == "paper's rule"
                optimizer = GradientPush(params, 0.1, **options) if is_own else GradientPush.wrap(optimizer, **options)
                optimizer.connect(None)
                node, model = node_behind(optimizer), optimizer
            steps = []
            for step in range(16):
                if step == 8 and kind == "tracking":
                    node.engine.gossip.tracker.detector.has_found_drift = True
                device.stalls.clear()
                optimizer.step()
                steps.append(device.stalls.copy())
                time.sleep(0.01)
                dist.barrier()
            gc.collect()
            held = (device.held - before) / size
            dist.barrier()
        assert model and (not rank or device.copied[torch.uint8] > 10_000)
        assert get_ident() not in device.waiting_threads and node.engine.bytes_sent > 10_000
        return steps, held

    for steps, held in run(3, work)[1:]:
        assert not any(steps)
        assert held < (1.1 if kind in ("bfloat16 module", "tracking") else 0.1)


def test_a_step_that_a_cuda_graph_is_capturing_is_refused(monkeypatch):
    model, param = GossipDataParallel(torch.nn.Linear(2, 1)), torch.zeros(2)
    optimizers = [torch.optim.SGD(model.parameters()), GradientPush([param], 0.1)]
    monkeypatch.setattr(torch.cuda, "is_initialized", lambda: True)
    monkeypatch.setattr(torch.cuda, "is_current_stream_capturing", lambda: True)
    for optimizer in optimizers:
        with pytest.raises(RuntimeError, match="CUDA graph"):
            optimizer.step()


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
        sent = optimizer._node.engine.bytes_sent
        with Launches() as launches:
            optimizer.step()
    assert 3.2e7 < optimizer._node.engine.bytes_sent - sent < 3.4e7
    assert 500 < launches.count < 4000


def test_mps_is_refused():
    with FakeDevice(), pytest.raises(ValueError, match="float64"):
        GradientPush([torch.zeros(1, device=torch.device("mps", 0))], 0.1)
