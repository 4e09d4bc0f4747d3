"""What torch can save and load, a checkpoint can."""

import random

import numpy as np
import pytest
import torch
from problem import assert_same, flat, make_model, train
from ranks import run
from saving import Packed
from torch import nn
from torch.ao import quantization

from torch_gradpush import CheckpointError, GradientPush, load_checkpoint, save_checkpoint


def test_numpy_numbers_come_back_as_they_were_and_arrays_of_objects_are_refused(tmp_path):
    model = make_model()
    optimizer = GradientPush.wrap(torch.optim.SGD(model.parameters(), np.float32(0.1)))
    extra = {"best": np.float64(0.3), "epoch": np.int64(2), "done": np.False_, "random": np.random.get_state()}
    trusted = {*torch.serialization.get_safe_globals()}
    save_checkpoint(tmp_path, model, optimizer, extra)
    optimizer.param_groups[0]["lr"] = 0
    assert repr(load_checkpoint(tmp_path, model, optimizer)) == repr(extra)
    assert repr(optimizer.param_groups[0]["lr"]) == repr(np.float32(0.1))
    assert {*torch.serialization.get_safe_globals()} == trusted
    with pytest.raises(CheckpointError, match=r"extra\['items'\]\[1\] holds random.Random"):
        save_checkpoint(tmp_path, model, optimizer, {"items": [1, random.Random()]})
    with pytest.raises(CheckpointError, match="dtype"):
        save_checkpoint(tmp_path, model, optimizer, np.array([None]))
    assert len(list(tmp_path.iterdir())) == 1


def test_a_base_s_state_in_a_tensor_subclass_is_named_until_trusted_and_then_loads_at_any_size(tmp_path):
    def build():
        model = make_model()
        return model, GradientPush.wrap(torch.optim.SGD(model.parameters(), 0.1), delay=1)

    def work(rank):
        model, optimizer = build()
        train(model, optimizer, rank, 2)
        optimizer.state[model[0].bias]["moment"] = Packed(torch.full((4,), rank + 1, dtype=torch.uint8))
        with pytest.raises(CheckpointError, match=r"optimizer\['state'\]\[1\]\['moment'\] holds .*Packed"):
            save_checkpoint(tmp_path, model, optimizer)
        torch.serialization.add_safe_globals([Packed])
        save_checkpoint(tmp_path, model, optimizer)
        load_checkpoint(tmp_path, *(resumed := build()))
        return resumed[1].state[resumed[0][0].bias]["moment"].codes[0].item()

    assert run(3, work) == [1, 2, 3]
    model, optimizer = build()
    with pytest.raises(CheckpointError, match="add_safe_globals"):
        load_checkpoint(tmp_path, model, optimizer)
    with torch.serialization.safe_globals([Packed]):
        load_checkpoint(tmp_path, model, optimizer)
    assert optimizer.state[model[0].bias]["moment"].codes.tolist() == [1] * 4


def quantization_aware():
    model = nn.Sequential(quantization.QuantStub(), nn.Linear(3, 2), quantization.DeQuantStub())
    model.qconfig = quantization.get_default_qat_qconfig("x86")
    model = quantization.prepare_qat(model)
    return model, GradientPush(model.parameters(), 0.1)


@pytest.mark.filterwarnings("ignore")
def test_observers_can_still_grow_after_every_call_and_load_into_a_fresh_model(tmp_path):
    def work(rank):
        model, optimizer = quantization_aware()
        optimizer.connect(model)
        optimizer.synchronize(model)
        save_checkpoint(tmp_path, model, optimizer)
        load_checkpoint(tmp_path, model, optimizer)
        model(torch.randn(4, 3) + rank).sum().backward()
        optimizer.step()
        save_checkpoint(tmp_path, model, optimizer)
        load_checkpoint(tmp_path, *(resumed := quantization_aware()))
        assert_same(resumed[0].state_dict(), model.state_dict(), 0)
        optimizer.synchronize(model)
        load_checkpoint(tmp_path, exported := quantization_aware()[0])
        assert_same(exported.state_dict(), model.state_dict(), 1e-6)

    run(3, work)


class Picky(nn.Module):
    def __init__(self, size):
        super().__init__()
        self.register_buffer("table", torch.zeros(size))

    def _load_from_state_dict(self, *arguments):
        super()._load_from_state_dict(*arguments)


def test_lazy_modules_load_and_a_load_that_only_trying_could_refuse_changes_nothing(tmp_path):
    model = nn.Sequential(nn.Linear(3, 2), nn.BatchNorm1d(2), Picky(2))
    save_checkpoint(tmp_path, model, GradientPush(model.parameters(), 0.1))
    load_checkpoint(tmp_path, lazy := nn.Sequential(nn.LazyLinear(2), nn.LazyBatchNorm1d(), Picky(2)))
    assert_same(lazy.state_dict(), model.state_dict(), 0)
    other = nn.Sequential(nn.Linear(3, 2), nn.BatchNorm1d(2), Picky(5))
    before = flat(other)
    with pytest.raises(CheckpointError, match=r"size mismatch for 2\.table"):
        load_checkpoint(tmp_path, other)
    assert torch.equal(flat(other), before)
