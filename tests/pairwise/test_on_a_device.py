"""What exchanges ask of a GPU, counted on meta tensors, and that its way of computing gives a CPU's bits."""

import contextlib
import weakref
from unittest.mock import MagicMock, Mock

import pytest
import torch
from in_memory import Network
from problem import assert_same
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from torch_gradpush.pairwise import device
from torch_gradpush.pairwise.layout import Chunk
from torch_gradpush.pairwise.parameters.local import LocalParameters
from torch_gradpush.pairwise.protocol import reference
from torch_gradpush.pairwise.protocol.chunk_cycle import LARGEST_CHUNK, LARGEST_DEVICE_CHUNK, ChunkCycle
from torch_gradpush.pairwise.protocol.reference import ReferenceRows

LAYER = [(768,)] * 6 + [(2304,), (3072,), (2304, 768), (768, 768), (3072, 768), (768, 3072)]
MODELS = {"GPT-2 small": [(50257, 768), (1024, 768), *LAYER * 12], "LoRA": [(16, 4096), (4096, 16)] * 224}
STAR = [(0, 1), (2, 0), (0, 3)]
aten = torch.ops.aten


class Operations(TorchDispatchMode):
    """Counts the device's operations that are more than a view or an allocation, and the memory that they take."""

    def __init__(self):
        super().__init__()
        self.count = self.held = self.peak = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        given = [leaf for leaf in tree_leaves((args, kwargs)) if torch.is_tensor(leaf)]
        result = function(*args, **kwargs or {})
        made = [leaf for leaf in tree_leaves(result) if torch.is_tensor(leaf) and leaf.is_meta]
        if (made or any(leaf.is_meta for leaf in given)) and not function.is_view:
            self.count += "empty" not in function.__name__
            for tensor in made if not function._schema.is_mutable else ():
                self.held += tensor.nbytes
                weakref.finalize(tensor.untyped_storage(), self._free, tensor.nbytes)
            self.peak = max(self.peak, self.held)
        return result

    def _free(self, size):
        self.held -= size


def hub_on_meta(patch, shapes, dtype, share, overlaps=False, **options):
    """Three links, on which the hub asks and answers. Together they carry that ``share`` of the model in each step."""

    def copy_without_values(targets, sources, copy=torch._foreach_copy_, **options):
        if sources[0].is_meta and targets[0].is_cpu:
            for target in targets:
                target.zero_()
            targets = sources
        return copy(targets, sources, **options)

    def chunks(cycle, *_):
        length = int(share * cycle._total / 3) // 128 * 128
        start = cycle._total - length * (1 if overlaps else 1 + positions.setdefault(cycle, len(positions)))
        return [
            Chunk(at, min(start + length, at + LARGEST_CHUNK)) for at in range(start, start + length, LARGEST_CHUNK)
        ]

    positions = {}
    patch.setattr(torch, "_foreach_copy_", copy_without_values)
    patch.setattr(torch, "get_device_module", lambda _: MagicMock())
    patch.setattr(LocalParameters, "largest_magnitude", lambda _: 1.0)
    patch.setattr(ChunkCycle, "chunks", chunks)
    models = [[torch.empty(shape, dtype=dtype, device="meta") for shape in shapes] for _ in range(4)]
    return Network(models, 2, STAR, **options)


def counted_step(network, local_step=lambda node: None):
    """Return the operations of a step in which the hub applies, answers and asks on all of its links."""
    for operations in (contextlib.nullcontext(), contextlib.nullcontext(), Operations()):
        for node in network.nodes[::-1]:
            local_step(node) if node.node_id else None
            with contextlib.nullcontext() if node.node_id else operations:
                local_step(node) if not node.node_id else None
                sent = node.gossip.bytes_sent
                node.step()
            node.parameters.device.wait()
            network.wait_for_workers()
    return operations, node.gossip.bytes_sent - sent


@pytest.mark.parametrize(("overlaps", "wire_dtype"), [(False, torch.float32), (True, torch.bfloat16)])
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32])
@pytest.mark.parametrize("model", ["LoRA", "GPT-2 small"])
@pytest.mark.one_case_first
def test_exchanging_a_quarter_of_the_model_takes_few_operations(model, dtype, overlaps, wire_dtype, monkeypatch):
    network = hub_on_meta(monkeypatch, MODELS[model], dtype, 1 / 4, overlaps)
    for node in network.nodes:
        node.gossip.encoding = node.gossip.encoding._replace(dtype=wire_dtype)
    operations, sent = counted_step(network)
    assert sent == pytest.approx(network.nodes[0].parameters.layout.width / 4 * 34 / 128, rel=0.02)
    assert 30 < operations.count <= 150


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32])
@pytest.mark.second_stage
def test_the_memory_that_a_step_borrows_does_not_grow_with_the_model(dtype, monkeypatch):
    monkeypatch.setattr(device, "_DEVICE_BATCH", batch := 1 << 20)
    peaks = [counted_step(hub_on_meta(monkeypatch, [(batch,)] * size, dtype, 1))[0].peak for size in (6, 24)]
    assert peaks[0] == pytest.approx(peaks[1], rel=0.01) and peaks[1] < 6 * 4 * batch


@pytest.mark.parametrize("has_started", [True, False])
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32])
@pytest.mark.parametrize("model", ["LoRA", "GPT-2 small"])
@pytest.mark.one_case_first
def test_tracking_takes_as_few_operations_again_and_one_copy(model, dtype, has_started, monkeypatch):
    def local_step(node):
        if node.parameters.drift:
            node.parameters.drift._steps = [0] * len(node.tensors)  # Every step takes samples, and not one in eight.
        with node.driver.correcting(dict.fromkeys(node.tensors, 0.1), None, True):
            pass

    counts = []
    for tracking in (False, True):
        network = hub_on_meta(monkeypatch, MODELS[model], dtype, 1 / 4, tracking=tracking)
        for node in network.nodes if tracking else ():
            node.gossip.tracker.detector.has_found_drift = has_started
            for tensor in node.tensors:
                tensor.grad = torch.empty_like(tensor)
        counts.append(counted_step(network, local_step)[0].count)
    hub = network.nodes[0]
    with Operations() as memory:
        hub.driver.use(hub.driver.parameters, hub.gossip.encoding, hub.gossip.tracker, str)
        hub.gossip.tracker._drift = hub.parameters.track()
        local_step(hub)
    assert counts[0] < counts[1] <= min(2 * counts[0], counts[0] + 150)
    assert memory.peak < 1.05 * 4 * hub.parameters.layout.width


class LikeAGpu(TorchDispatchMode):
    """Takes the liberties that CUDA does, each of which may change a result's last bits."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        kwargs, packet = kwargs or {}, function.overloadpacket
        if packet is aten.mm:
            args = [matrix.bfloat16().float() for matrix in args]
        elif packet in (aten.div, aten.div_) and args[0].is_floating_point():  # through a reciprocal
            multiply = aten.mul if packet is aten.div else aten.mul_
            return multiply(args[0], 1 / torch.as_tensor(args[1], dtype=args[0].dtype))
        elif packet is aten.add_ and "alpha" in kwargs:  # fused
            return args[0].copy_(args[0].double() + kwargs["alpha"] * args[1].double())
        elif packet is aten.linalg_vector_norm:  # in another order
            args = [args[0].flip(-1), *args[1:]]
        return function(*args, **kwargs)


def random_walk(bits, dtype, steps=40):
    """Nodes 1 and 2 compute like a GPU."""
    torch.manual_seed(0)
    sizes = {20_000: 1.0, 300: 1e-9, 5: 1e6, 17_000: 1e-25}
    models = [[scale * torch.randn(size) for size, scale in sizes.items()] for _ in range(4)]
    network = Network([[*model, -torch.zeros(256)] for model in models], bits, dtype=dtype, devices=(1, 2))
    for node in network.nodes:
        node.gossip._follow_graph()
        for node_id in node.neighbours:
            node.gossip.set_reference(node_id, network.nodes[0].gossip.own_reference())
    for _ in range(steps):
        for node in network.nodes:
            with LikeAGpu() if node.node_id in (1, 2) else contextlib.nullcontext():
                node.step()
            network.wait_for_workers()
            node.driver._check_references()
    return network


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("bits", [2, 4])
@pytest.mark.one_case_first
def test_a_cpu_and_a_gpu_keep_equal_references(bits, dtype, monkeypatch):
    monkeypatch.setattr(reference.Reference, "reset", reset := Mock())
    network = random_walk(bits, dtype)
    network.settle()
    for one, other in ((network.nodes[0], network.nodes[1]), (network.nodes[2], network.nodes[3])):
        whole = Chunk(0, one.parameters.layout.width)
        first, second = (
            ReferenceRows([(own.gossip._peers[peer.node_id].reference, whole)], own.parameters.device).read()
            for own, peer in ((one, other), (other, one))
        )
        assert torch.equal(first.view(torch.int32), second.view(torch.int32)) and first.std() > 0.1
    assert not reset.called


def test_references_that_part_after_every_repair_raise(monkeypatch):
    def with_any_scale(blocks):
        scales = blocks.abs().amax(1, keepdim=True).clamp_(min=1e-30) / 32767
        return (blocks / scales).round().short(), scales

    monkeypatch.setattr(reference, "scaled_integers", with_any_scale)
    with pytest.raises(RuntimeError, match=r"link to node \d differ again after every repair"):
        random_walk(2, torch.bfloat16, 300)


def test_references_that_are_spoiled_now_and_then_are_only_repaired():
    network = Network([[torch.full((300,), float(index))] for index in range(4)], 2, devices=[2])
    for step in range(300):
        if step % 40 == 1:
            network.nodes[2].gossip._peers[3].reference.views(Chunk(0, 128))[0][0].add_(1)
        network.step()
        network.nodes[2].driver._check_references()
    assert_same(network.values(), torch.full((4, 300), 1.5).double(), 1e-3)


@pytest.mark.parametrize("bits", [2, 32])
def test_two_gpus_send_few_large_messages_that_a_site_accepts(bits):
    cycle = ChunkCycle(1 << 28, bits, 3, 0, Mock())
    cycle.suit(3, are_devices=True)
    for _ in range(100):
        cycle.window.note_exchange(1 << 22, 0.001, 0.1, 0)
    lengths = [chunk.length for chunk in cycle.chunks(1, [])]
    assert sum(lengths) == 1 << 25 and {*lengths} == {min(LARGEST_DEVICE_CHUNK, 2**24 // bits)}
