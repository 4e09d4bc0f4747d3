"""The pairwise engine on plain tensors and in-memory neighbours."""

import random

import pytest
import torch
import torch.distributed as dist
from in_memory import Network
from problem import assert_same
from torch.utils._python_dispatch import TorchDispatchMode

from torch_gradpush.pairwise.interfaces import Correction, Plan
from torch_gradpush.pairwise.layout import Chunk
from torch_gradpush.pairwise.parameters import LocalParameters
from torch_gradpush.pairwise.remainders import exact_value, rounded_and_remainder


@pytest.mark.parametrize("bits", [None, 2, 4, 8])
def test_nodes_whose_dtypes_and_memory_formats_differ_reach_their_mean_with_no_process_group(bits):
    torch.manual_seed(0)
    models = [[torch.randn(6, 5, 3, 3), torch.randn(()), torch.randn(0, 2), torch.randn(300)] for _ in range(4)]
    models[1][0] = models[1][0].to(memory_format=torch.channels_last)
    models[2] = [tensor.bfloat16() for tensor in models[2]]
    models[3] = [tensor.double() for tensor in models[3]]
    network = Network(models, bits)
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
        shape = [chance.randint(1, 5) for _ in range(chance.randint(0, 4))]
        tensor = torch.randn(shape, dtype=chance.choice([torch.float32, torch.complex64]))
        tensors.append(tensor.permute(chance.sample(range(len(shape)), len(shape))))

    def flat():
        return torch.cat([(torch.view_as_real(z) if z.is_complex() else z).flatten() for z in tensors])

    parameters, expected = LocalParameters(tensors), flat()
    for _ in range(10):
        chunk, read = Chunk(*sorted(chance.sample(range(len(expected) + 1), 2))), []
        difference = torch.randn(chunk.length)
        parameters.run(Plan([Correction(chunk, difference, 0.5, [])], [(chunk, read.append)]))
        expected[chunk.start : chunk.stop] += 0.5 * difference
        assert_same([flat(), *read], [expected, expected[chunk.start : chunk.stop]], 1e-6)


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
    chunk = Chunk(1001, 2001)
    with Touched() as touched:
        parameters.run(Plan([Correction(chunk, torch.ones(1000), 0.5, [])], [(chunk, len)]))
    assert touched.largest == 1000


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
    assert Chunk(0, 200) in reported and network.values().isfinite().sum() == 799
