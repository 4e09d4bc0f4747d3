"""The pairwise engine on plain tensors and in-memory neighbours."""

import random

import pytest
import torch
import torch.distributed as dist
from in_memory import KITE, Network
from problem import assert_same
from torch.utils._python_dispatch import TorchDispatchMode

from torch_gradpush.pairwise.device import Device
from torch_gradpush.pairwise.interfaces import Correction
from torch_gradpush.pairwise.layout import Chunk
from torch_gradpush.pairwise.parameters.local import LocalParameters
from torch_gradpush.pairwise.parameters.remainders import exact_value, rounded_and_remainder
from torch_gradpush.pairwise.protocol.chunk_cycle import LARGEST_CHUNK


@pytest.mark.parametrize("devices", [(), (1, 2)])
@pytest.mark.parametrize("bits", [None, 2, 4, 8])
def test_nodes_whose_dtypes_and_memory_formats_differ_reach_their_mean_with_no_process_group(bits, devices):
    torch.manual_seed(0)
    models = [[torch.randn(6, 5, 3, 3), torch.randn(()), torch.randn(0, 2), torch.randn(300)] for _ in range(4)]
    models[1][0] = models[1][0].to(memory_format=torch.channels_last)
    models[2] = [tensor.bfloat16() for tensor in models[2]]
    models[3] = [tensor.double() for tensor in models[3]]
    network = Network(models, bits, devices=devices)
    mean = network.values().mean(0)
    for step in range(240):
        network.step(only=None if step % 3 else (0, 1, 2))
    network.settle()
    assert not dist.is_initialized()
    assert_same(network.values().mean(0), mean, 2e-6)
    assert_same(network.values(), mean.expand(4, -1), 0.05 if bits == 8 else 1e-3)


@pytest.mark.parametrize("seed", range(20))
def test_any_chunk_of_tensors_in_any_memory_format_is_read_and_corrected_in_logical_order(seed):
    chance, tensors = random.Random(seed), []
    for _ in range(4):
        shape = [chance.randint(1, 9) for _ in range(chance.randint(0, 4))]
        tensor = torch.randn(shape, dtype=chance.choice([torch.float32, torch.complex64]))
        tensors.append(tensor.permute(chance.sample(range(len(shape)), len(shape))))

    def flat():
        return torch.cat([(torch.view_as_real(z) if z.is_complex() else z).flatten() for z in tensors])

    parameters, expected = LocalParameters(tensors), flat()
    sizes = [tensor.numel() * (1 + tensor.is_complex()) for tensor in tensors]
    # This holds the index of each block's first element. Every tensor starts a new block.
    firsts = [sum(sizes[:index]) + start for index, size in enumerate(sizes) for start in range(0, size, 128)]
    for _ in range(10):
        first, last = sorted(chance.sample(range(len(firsts) + 1), 2))
        chunk, elements = Chunk(128 * first, 128 * last), slice(firsts[first], [*firsts, None][last])
        is_used = torch.arange(128) < torch.tensor([*firsts, sum(sizes)]).diff()[first:last, None]
        rows, read = torch.randn(2, last - first, 128)
        parameters.correct([Correction(chunk, [], [], 0)], rows)
        parameters.copy_to(parameters.layout.parts([chunk], read))
        expected[elements] += rows[is_used]
        assert_same([flat(), read[is_used], parameters.read(chunk)], [expected, *[expected[elements]] * 2], 1e-6)


class Touched(TorchDispatchMode):
    """Finds the largest tensor that an operation has computed."""

    largest = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        if torch.is_tensor(result) and not function.is_view:
            self.largest = max(self.largest, result.numel())
        return result


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_a_step_works_only_on_the_chunks_in_play(dtype):
    parameters = LocalParameters([torch.zeros(64, 64, 3, 3, dtype=dtype).to(memory_format=torch.channels_last)])
    chunk = Chunk(1024, 2048)
    with Touched() as touched:
        parameters.correct([Correction(chunk, [], [], 0)], rows := torch.ones(8, 128))
        parameters.copy_to(parameters.layout.parts([chunk], rows))
    assert touched.largest == 1024


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_a_remainder_restores_float32_and_never_changes_what_the_user_writes(dtype):
    torch.manual_seed(0)
    exact = (1 + torch.rand(100_000)) * 2.0 ** torch.randint(-12, 12, (100_000,)) * torch.randn(100_000).sign()
    rounded, remainder = rounded_and_remainder(exact, dtype)
    torch.testing.assert_close(exact_value(rounded, remainder), exact, atol=0, rtol=1.2e-7)
    written = torch.cat([torch.tensor([0, -0.0, 1, -2, torch.inf]).repeat(1000), torch.randn(95_000)]).to(dtype)
    assert torch.equal(exact_value(written, remainder).to(dtype), written)


def test_values_that_cannot_be_sent_are_reported_and_reach_nobody():
    network = Network([[torch.ones(200)] for _ in range(4)], 2)
    network.nodes[2].tensors[0][7] = torch.nan
    reported = []
    for _ in range(12):
        network.step(only=(0, 1, 3))
        reported += network.nodes[2].step()
    network.settle()
    assert Chunk(0, 256) in reported and network.values().isfinite().sum() == 799


def train(network, steps, update, only=None):
    for _ in range(steps):
        for node in network.nodes:
            for position, tensor in enumerate(node.tensors if only is None or node.node_id in only else ()):
                tensor += update(node.node_id, position, tensor)
        network.step(only)


@pytest.mark.parametrize("bits", [None, 2, 4, 8])
def test_one_tensor_s_error_never_lands_in_another(bits):
    torch.manual_seed(0)
    sizes = [1e3, 1e-6, 1e3, 1e-6]
    models = [[torch.full((length,), size) for length, size in zip((8, 8, 130, 1), sizes)] for _ in range(4)]
    network = Network(models, bits)
    network.start_equal()
    train(network, 40, lambda node, position, z: 1e-3 * sizes[position] * (torch.randn_like(z) + node - 1.5))
    for small in (torch.stack([model[position] for model in models]) for position in (1, 3)):
        assert (small - 1e-6).abs().max() < 3e-8  # Without any mixing, the first and the last would be 6e-8 off.


@pytest.mark.parametrize("lr", [1e-3, 1e-6])
def test_16_bit_references_mix_about_as_well_as_float32_ones(lr):
    def gaps(dtype):
        torch.manual_seed(0)
        start = [0.05 * torch.randn(160, 128), 10 + torch.randn(128)]
        models = [[tensor.clone() for tensor in start] for _ in range(4)]
        drifts = [[torch.randn_like(tensor) for tensor in start] for _ in range(4)]
        network = Network(models, 2, dtype=dtype)
        network.start_equal()
        train(network, 60, lambda node, position, z: lr * (drifts[node][position] + torch.randn_like(z)))
        return torch.stack([torch.stack(tensors).double().std(0).mean() / lr for tensors in zip(*models)])

    narrow, wide = gaps(torch.bfloat16), gaps(torch.float32)
    assert (narrow < 1.3 * wide).all() and (wide < 15).all()  # Without any mixing, the gaps would be 60.


@pytest.mark.parametrize("bits", [None, 2, 8])
@pytest.mark.parametrize("stale", [0, 2])
def test_a_node_that_has_missed_many_steps_moves_alone_until_it_has_caught_up(bits, stale):
    torch.manual_seed(0)
    target, others = torch.randn(300), {0, 1, 2, 3} - {stale}
    network = Network([[torch.zeros(300)] for _ in range(4)], bits, [*KITE, (3, 0), (1, 3)])
    train(network, 5, lambda node, position, z: 0)
    train(network, 150, lambda node, position, z: 0.1 * (target - z), others)
    network.runtime.time += 0.3
    network.step(others)
    for _ in range(60):
        network.step()
        assert (network.values()[[*others]] - target).square().mean().sqrt() < 0.06  # Averaging would make it 0.3.
    assert (network.values()[stale] - target).square().mean().sqrt() < 0.03
    assert not any(node.gossip.staleness.is_stale for node in network.nodes)


@pytest.mark.parametrize("slowness", [10, 60])
def test_a_steadily_slow_node_never_catches_up_so_the_sum_is_conserved(slowness):
    network = Network([[torch.zeros(100, dtype=torch.float64)] for _ in range(4)], 2)
    for _ in range(5):
        train(network, slowness - 1, lambda node, position, z: 0.01 * node, (0, 1, 3))
        network.runtime.time += 0.3
        train(network, 1, lambda node, position, z: 0.01 * node)
    network.settle()
    assert_same(network.values().sum(0), torch.full((100,), 0.05 * (4 * slowness + 2), dtype=torch.float64), 1e-6)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_chunk_s_memory_is_lent_again_only_once_no_view_of_it_is_left(dtype):
    memory = Device(torch.device("cpu"), dtype)
    first = memory.rows(LARGEST_CHUNK).fill_(1)
    address, view = first.data_ptr(), first.view(-1, 128)[1].numpy()
    del first
    second = memory.rows(LARGEST_CHUNK).zero_()
    assert second.dtype == dtype and view.tolist() == [1] * 128
    del view
    assert memory.rows(LARGEST_CHUNK - 128).data_ptr() == address


def test_a_parameter_whose_data_is_replaced_or_transposed_is_still_the_one_that_is_corrected():
    param = torch.nn.Parameter(torch.zeros(16, 16))
    parameters, rows = LocalParameters([param]), torch.arange(256.0).view(2, 128)
    for replace in (lambda data: data, torch.clone, torch.t):
        param.data = replace(param.data.zero_())
        with torch.inference_mode(replace is torch.clone):
            parameters.correct([Correction(Chunk(0, 256), [], [], 0)], rows)
        assert torch.equal(param.flatten(), rows.flatten())
