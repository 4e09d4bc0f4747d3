"""Buffers of every kind, at the start and in ``synchronize()``."""

import resource

import pytest
import torch
from problem import assert_same, flat, make_model, recorded_warnings, train
from ranks import run
from torch import nn

from torch_gradpush import (
    ConsensusMonitor,
    GradientPush,
    Simulated,
    load_checkpoint,
    min_consensus,
    push_sum_average,
    save_checkpoint,
)
from torch_gradpush.topology import Topology


def with_buffers(value):
    """A model whose buffers all hold ``value``, or something made from it."""
    model = make_model()
    with torch.inference_mode():
        inference = torch.full((2,), float(value))
    for name, buffer in {
        "scalar": torch.tensor(float(value)),
        "half": torch.full((3,), value, dtype=torch.bfloat16),
        "byte": torch.full((3,), value).to(torch.float8_e4m3fn),
        "complex": torch.full((2,), value * 1j).conj(),
        "large": torch.tensor([2**62 + 1, value]),
        "flag": torch.tensor([value >= 2]),
        "mask": torch.tensor([-torch.inf, value]),
        "expanded": torch.tensor([float(value)]).expand(4),
        "strided": torch.full((3, 4), float(value)).T[::2],
        "inference": inference,
        "empty": torch.zeros(0, 2),
        "absent": None,
        "meta": torch.zeros(2, device="meta"),
        "sparse": torch.eye(3).mul(value).to_sparse(),
        "compressed": torch.eye(3).mul(value).to_sparse_csr(),
    }.items():
        model[0].register_buffer(f"{name}_buffer", buffer)
    return model


def readable(model):
    buffers = {name: buffer for name, buffer in model.named_buffers() if not buffer.is_meta}
    return {
        name: buffer.to_dense().float() if buffer.itemsize == 1 else buffer.to_dense()
        for name, buffer in buffers.items()
    }


def test_connect_copies_and_synchronize_averages_every_kind_of_buffer():
    def work(rank):
        model = with_buffers(2 * rank)
        assert GradientPush(model.parameters(), 0.1).connect(model) == 0
        assert_same(readable(model), readable(with_buffers(0)), 0)

        model = with_buffers(2 * rank)
        model.register_buffer("cache", torch.arange(4.0 + rank), persistent=False)
        model.register_buffer("table", torch.arange(4.0 + rank))
        model.register_buffer("only_here", torch.ones(1) if rank == 1 else None)
        optimizer = GradientPush(model.parameters(), 0.1, init_sync=False, timeout=10)
        with recorded_warnings() as messages:
            optimizer.synchronize(model, buffers="mean")
        assert len(messages) == 1 and messages[0].startswith("table have different shapes")
        assert len(model.cache) == 4 + rank
        expected = readable(with_buffers(2)) | {
            name: torch.zeros(3, 3) for name in ("0.sparse_buffer", "0.compressed_buffer")
        }
        assert_same({name: readable(model)[name] for name in expected}, expected, 0)
        assert model.table.tolist() == [0, 1, 2, 3]

    run(3, work)


def seeded_apart(seed):
    model = make_model(seed).append(nn.BatchNorm1d(2).double())
    model[0].bias.requires_grad_(False)
    model[1].register_buffer("features", torch.randn(3))
    model[1].register_buffer("cache", torch.randn(3), persistent=False)
    return model, GradientPush([p for p in model.parameters() if p.requires_grad], 0.05, delay=1)


def test_a_loop_without_connect_is_refused_and_one_with_it_starts_as_ddp_does(tmp_path):
    def work(rank):
        with pytest.raises(ValueError, match=r"0.bias, 1.cache, 1.features,.*connect\(model\)"):
            train(*seeded_apart(rank), rank, 2)

        (model, optimizer), same_seed = seeded_apart(rank), seeded_apart(0)
        with recorded_warnings() as messages:
            optimizer.connect(model)
            assert_same(train(model, optimizer, rank, 4), train(*same_seed, rank, 4), 0)
        assert messages == []

        save_checkpoint(tmp_path, model, optimizer)
        resumed_model, resumed = seeded_apart(rank)
        load_checkpoint(tmp_path, resumed_model, resumed)
        assert resumed.connect(resumed_model) == 4
        assert_same(dict(resumed_model.named_buffers()), dict(model.named_buffers()), 0)
        assert_same(flat(resumed_model), flat(model), 0)

    run(3, work)


def test_random_initialisations_are_never_averaged(tmp_path):
    def work(rank):
        first = seeded_apart(0)[0]
        model, optimizer = seeded_apart(rank)
        optimizer.synchronize(model)
        assert_same(model.state_dict(), first.state_dict(), 0)
        model = make_model(rank)
        save_checkpoint(tmp_path, model, GradientPush(model.parameters(), 0.1))
        load_checkpoint(tmp_path, model)
        assert_same(flat(model), flat(make_model(0)), 1e-15)

    run(3, work)


def test_a_simulation_s_stacked_buffers():
    buffers = {"mean": torch.tensor([[0.0], [3.0], [6.0]]), "count": torch.tensor([1, 1, 5])}
    GradientPush([torch.zeros(3)], 0.1, backend=Simulated(3), init_sync=False).synchronize(buffers, buffers="mean")
    assert buffers["mean"].tolist() == [[3]] * 3 and buffers["count"].tolist() == [2] * 3


@pytest.mark.second_stage
def test_synchronize_takes_no_copy_of_a_large_tensor():
    def work(rank):
        z = torch.full((1 << 25,), float(rank))
        optimizer = GradientPush([z], 0, average=False, init_sync=False)
        optimizer.step()
        before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        optimizer.synchronize()
        optimizer.consensus_gap()
        assert 1024 * (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) < z.nbytes
        assert float(z.min()) == float(z.max()) == 1

    run(3, work)


class Backwards(Topology):
    def edges(self, step, n):
        return torch.arange(n), (torch.arange(n) - 1) % n


def test_the_default_device_is_never_used(tmp_path):
    def work(rank):
        model, value = make_model(rank).append(nn.BatchNorm1d(2).double()), torch.tensor(float(rank))
        gradients = [torch.full_like(param, rank) for param in model.parameters()]
        torch.set_default_device("meta")
        for options in ({"topology": Backwards()}, {"delay": 1, "wire_bits": 2, "topology": "complete"}):
            optimizer = GradientPush(model.parameters(), 0.1, timeout=10, **options)
            optimizer.connect(model)
            with ConsensusMonitor(optimizer, tmp_path, every=1, max_coordinates=8), optimizer.join():
                for param, gradient in zip(model.parameters(), gradients):
                    param.grad = gradient
                optimizer.step()
            model[3].running_mean.add_(rank)
            save_checkpoint(tmp_path, model, optimizer)
            load_checkpoint(tmp_path, model)
            load_checkpoint(tmp_path, model, optimizer)
            optimizer.synchronize(model)
            assert optimizer.consensus_gap() < 1e-12
        assert float(min_consensus(rank + 1.0)) == 1 and abs(float(push_sum_average(value, 30)) - 1) < 1e-5

    run(3, work)
