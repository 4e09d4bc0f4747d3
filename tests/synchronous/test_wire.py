"""The coded wire."""

import pytest
import scipy.linalg
import torch
from problem import assert_same, irregular, make_model, masses, outcome, reference, simulate, stack, train, with_hook
from ranks import DEVICES, run

from torch_gradpush import GradientPush, Simulated
from torch_gradpush.backends import buffers
from torch_gradpush.numerics import quantizer
from torch_gradpush.synchronous.wire.references import References
from torch_gradpush.topology import Lossy
from torch_gradpush.topology.graphs import NAMED


def heavy_tailed(*shape):
    generator = torch.Generator().manual_seed(shape[0])
    return torch.randn(shape, generator=generator, dtype=torch.float64) / torch.rand(shape, generator=generator)


@pytest.mark.parametrize(("bits", "error"), [(2, 0.35), (4, 0.11), (8, 0.01)])
def test_the_coder_matches_a_dense_rotation_and_rounds_any_block_as_well_as_a_gaussian(bits, error):
    values, signs = heavy_tailed(3, 1280).float(), quantizer.random_signs("test", 128)
    codec = quantizer.Quantizer(bits, 1280, values.device)
    data = codec.encode(values, signs)
    decoded = codec.decode(data, signs, torch.float32)
    assert data.shape == (3, 10 * (16 * bits + 2))
    assert (decoded - values).norm() < error * values.norm()

    rotation = signs[:, None] * torch.from_numpy(scipy.linalg.hadamard(128)).float()
    rotated = values.view(-1, 128) @ rotation
    spacing = {2: 0.996, 4: 0.335, 8: 0.0308}[bits] * rotated.square().mean(1, keepdim=True).sqrt()
    levels = (rotated / spacing).floor().clamp(-(2**bits) / 2, 2**bits / 2 - 1) + 0.5
    fitted = levels * (rotated * levels).sum(1, keepdim=True) / levels.square().sum(1, keepdim=True)
    assert ((fitted @ rotation.T / 128).view(3, -1) - decoded).norm() < 0.005 * values.norm()  # the scale's rounding
    with torch.autocast("cpu"):
        assert torch.equal(codec.decode(data[1:2], signs, torch.float32), decoded[1:2])
    assert not codec.decode(codec.encode(0 * values, signs), signs, torch.float32).any()


def averaging_error(n, rounds, **options):
    z = heavy_tailed(n, 200)
    mean, optimizer = (
        z.mean(0),
        GradientPush([z], 0, backend=Simulated(n), init_sync=False, **{"wire_bits": 2} | options),
    )
    for _ in range(rounds):
        optimizer.step()
        if not 1e-9 < (error := float((z - mean).abs().max())) < 1e12:
            break
    return error


@pytest.mark.parametrize("graph", [*NAMED, Lossy("exponential", 0.3)], ids=str)
@pytest.mark.one_case_first
def test_pure_averaging_reaches_the_mean_on_every_graph(graph):
    assert averaging_error(6, 400, topology=graph) < 1e-9
    assert averaging_error(2, 150, topology=graph, delay=1) < 1e-9


@pytest.mark.parametrize("rotation", ["fixed", "none"])
def test_a_simpler_quantizer_would_not(rotation, monkeypatch):
    signs = quantizer.random_signs("fixed", 128)
    monkeypatch.setattr(quantizer, "random_signs", lambda seed, count: signs)
    monkeypatch.setattr(References, "is_within_threshold", lambda *_: True)  # sending in full would hide the growth
    if rotation == "none":
        monkeypatch.setattr(quantizer.Quantizer, "_transform", lambda _, x, **how: x.view(-1, 128) * 128**0.5)
    assert averaging_error(6, 400, topology="ring") > 1e-6


def test_tracking_still_converges_exactly_on_heavy_tailed_targets():
    targets, z = heavy_tailed(5, 150), torch.zeros(5, 150, dtype=torch.float64)
    optimizer = GradientPush([z], 0.03, tracking=True, wire_bits=2, topology=irregular(5), backend=Simulated(5))
    for _ in range(1000):
        z.grad = z - targets
        optimizer.step()
    assert_same(z, targets.mean(0).expand(5, -1), 1e-7)


@pytest.mark.parametrize("device", DEVICES)
def test_real_ranks_match_the_simulation_and_stay_near_the_uncoded_rule(device):
    modes = [{"wire_bits": 2}, {"wire_bits": 4, "delay": 1, "init_sync": False}, {"wire_bits": 8, "period": 2}]
    common = {"lr": 0.03, "topology": irregular(4)}

    def work(rank):
        results = []
        for mode in modes:
            model = make_model().to(device)
            optimizer = GradientPush(model.parameters(), **common, **mode)
            train(with_hook(model, optimizer), optimizer, rank, 15)
            results.append(outcome(model, optimizer))
        return results

    for mode, results in zip(modes, zip(*run(4, work, device=device))):
        assert_same(stack(results), simulate(4, 15, **common, **mode), 1e-7 if device == "cpu" else 0.02)
        exact = reference(4, 15, **common, **{name: mode[name] for name in mode.keys() & {"delay", "period"}})
        assert 1e-6 < (stack(results)[0] - exact[0]).abs().max() < 0.05


def test_a_wide_bucket_is_coded_in_pieces_with_fifteen_times_fewer_bytes():
    def work(rank):
        buffers.SLICE = 1024
        z = torch.zeros(12_801)
        optimizer = GradientPush([z], 1.0, wire_bits=2, delay=2, topology="complete")
        for step in range(6):
            z.grad = torch.arange(len(z)).mul(rank + step).sin()
            optimizer.step()
        assert 14.5 < 6 * 2 * z.nbytes / optimizer._node.engine.bytes_sent < 15.1
        return masses(optimizer, z)[0] + sum(torch.arange(len(z)).mul(rank + step).sin() for step in range(6))

    assert sum(run(3, work)).abs().max() < 1e-4


def test_too_many_links_are_refused_with_a_pointer_to_8_bits():
    def build(**options):
        return GradientPush([torch.zeros(64)], 0.1, backend=Simulated(64), **options)

    for graph in ("random", "complete", "alternating-stars", "cycle-plus-random"):
        with pytest.raises(ValueError, match="wire_bits=8"):
            build(topology=graph, wire_bits=4)
        build(topology=graph, wire_bits=8).step()
    for bits in (1, 3, 2.5, True):
        with pytest.raises(ValueError, match="wire_bits must"):
            build(wire_bits=bits)
