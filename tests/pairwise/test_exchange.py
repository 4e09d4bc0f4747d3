"""The arithmetic of one pairwise exchange, and the choice of its chunks, without any network."""

import random

import pytest
import torch
from coding import CPU, dequantize, encoded, quantize
from problem import assert_same

from torch_gradpush.pairwise.layout import Chunk, Layout
from torch_gradpush.pairwise.protocol.arithmetic import Encoding, available_weight, mix, signals_of
from torch_gradpush.pairwise.protocol.chunk_cycle import LARGEST_CHUNK, ChunkCycle
from torch_gradpush.pairwise.protocol.reference import Reference, ReferenceRows


@pytest.mark.parametrize(("bits", "error"), [(2, 0.1188), (4, 0.01154), (8, 0.000088)])
@pytest.mark.parametrize("scale", [1e-12, 1, 1e15])
def test_the_quantizer_reaches_the_error_of_the_best_uniform_quantizer_for_a_gaussian(bits, error, scale):
    values = torch.randn(782 * 128, generator=torch.Generator().manual_seed(bits))
    data = quantize(values * scale, bits, seed=5)
    restored = dequantize(data, bits, seed=5) / scale
    assert data.shape == (782, 16 * bits + 2)
    assert float((restored - values).square().mean()) == pytest.approx(error, rel=0.15)


def test_dequantizing_does_not_depend_on_the_matmul_precision():
    data = quantize(torch.randn(4096), 8, 0)
    exact = dequantize(data, 8, 0)
    try:
        torch.set_float32_matmul_precision("medium")
        assert torch.equal(dequantize(data, 8, 0), exact)
    finally:
        torch.set_float32_matmul_precision("highest")


@pytest.mark.parametrize("seed", range(12))
def test_two_ranks_get_opposite_corrections_and_equal_references_and_converge_from_any_start(seed):
    chance, generator = random.Random(seed), torch.Generator().manual_seed(seed)
    length, bits = chance.choice([1, 127, 128, 3000]), chance.choice([2, 4])
    z = torch.randn(2, length, generator=generator, dtype=torch.float64) ** chance.choice([1, 5])
    z *= torch.rand(length, generator=generator) < chance.choice([0.02, 1])
    z += chance.choice([0, 100]) * torch.randn(length, generator=generator)
    layout, dtype = Layout([length]), chance.choice([torch.float32, torch.bfloat16])
    chunk, references = Chunk(0, layout.width), [Reference(layout, dtype) for _ in z]
    mean, gap = z.mean(0), (z[0] - z[1]).norm()
    for serial in range(60):
        asking, _ = encoded(layout, chunk, z[0], Encoding(dtype, bits), serial, references[0])
        answering, figures = encoded(layout, chunk, z[1], Encoding(dtype, bits), serial, references[1], asking.request)
        asking.answer, asking.weights = answering.answer, signals_of(answering, figures)[0] / 510
        answering.weights = -asking.weights
        corrections = torch.stack([mix([end], CPU).flatten()[:length] for end in (asking, answering)])
        assert torch.equal(corrections[0], -corrections[1])
        assert torch.equal(*(ReferenceRows([(item, chunk)], CPU).read() for item in references))
        z += corrections
        assert (z[0] - z[1]).norm() <= 1.5 * gap + 1e-4  # a jump's error never reaches the parameters
    assert_same(z.mean(0), mean)
    assert (z[0] - z[1]).norm() <= 1e-3 * gap + 1e-4


@pytest.mark.parametrize("neighbours", [1, 2, 3, 7])
def test_the_weights_on_offer_never_exceed_one_and_no_link_is_shut_out(neighbours):
    chance, held = random.Random(neighbours), {}
    for _ in range(300):
        link = chance.randrange(neighbours)
        if held.pop(link, None) is None:
            offer = available_weight(list(held.values()), neighbours)
            assert 0.499 / neighbours < offer <= 0.5
            held[link] = offer * chance.choice([1, 1, chance.random()])
        assert sum(held.values()) <= 1 + 1e-12


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("ends_in_order", [True, False])
def test_a_link_goes_through_every_element_in_turn_and_never_has_one_in_flight_twice(seed, ends_in_order):
    chance = random.Random(seed)
    width = sum(chance.choice([0, 1, 5000, 70_001, 600_000]) for _ in range(4)) + 3
    width = Layout([width]).width
    schedule, in_flight, counts = ChunkCycle(width, 2, 3, chance.random(), chance), [], torch.zeros(width)
    for _ in range(200):
        for chunk in schedule.chunks(1 / 3, in_flight):
            assert 0 < chunk.length <= LARGEST_CHUNK and not any(map(chunk.overlaps, in_flight))
            assert chunk.start % 128 == chunk.stop % 128 == 0
            counts[chunk.start : chunk.stop] += 1
            in_flight.append(chunk)
        while in_flight and chance.random() < 0.8:
            ended = in_flight.pop(0 if ends_in_order else chance.randrange(len(in_flight)))
            schedule.window.note_exchange(ended.length, chance.uniform(0.1, 0.18), 0.05, 0)
    least, most = counts.aminmax()
    assert least >= 3 and most <= min(least + 1, 200 / 3 + 2)


@pytest.mark.parametrize("round_trip", [0.001, 0.2, 0.6])
@pytest.mark.parametrize("rate", [4e5, 4e6, 4e7])
def test_the_window_fills_a_simulated_link_and_keeps_its_queue_short(round_trip, rate):
    step, cycle, in_flight, free_at, carried, delays = (
        0.04,
        ChunkCycle(1 << 30, 8, 1, 0, random.Random(0)),
        [],
        0.0,
        0,
        [],
    )
    for index in range(1000):
        now = index * step
        while in_flight and in_flight[0][2] <= now:
            chunk, asked_at, done_at = in_flight.pop(0)
            cycle.window.note_exchange(chunk.length, done_at - asked_at, step, now)
            if index >= 500:
                carried += chunk.length
                delays.append(done_at - asked_at - round_trip)
        for chunk in cycle.chunks(1, [item[0] for item in in_flight]):
            free_at = max(free_at, now) + chunk.length / rate
            in_flight.append((chunk, now, free_at + round_trip))
    assert carried > 0.85 * rate * 500 * step
    assert sum(delays) / len(delays) < 3 * step + 0.75 * round_trip  # A distant link may queue for longer.
