"""Which tensors ``synchronize()`` and a merged checkpoint average."""

import copy

import pytest
import torch
import torch.distributed as dist
from problem import assert_same, recorded_warnings
from ranks import run
from torch import nn
from torch.nn.utils import parametrizations, prune

from torch_gradpush import GradientPush, load_checkpoint, save_checkpoint

MEANS = ("norm.running_mean", "norm.running_var", "teacher.weight", "teacher.bias", "held.weight", "held.bias")
OWN = ("pruned.queue", "norm.labels")


def zoo(seed):
    torch.manual_seed(seed)
    model = nn.ModuleDict(
        {
            "spectral": parametrizations.spectral_norm(nn.Linear(4, 4)),
            "old_spectral": nn.utils.spectral_norm(nn.Linear(4, 4)),
            "pruned": prune.random_unstructured(nn.Linear(4, 4), "weight", 0.5),
            "observer": torch.ao.quantization.PerChannelMinMaxObserver(),
            "norm": nn.BatchNorm1d(4),
            "teacher": nn.Linear(4, 4).requires_grad_(False),
            "held": nn.Linear(4, 4).requires_grad_(False),
        }
    )
    model.pruned.register_buffer("queue", torch.randn(3))
    model.norm.register_buffer("labels", torch.tensor([3 * seed]))
    model.codes = nn.Parameter(torch.tensor([seed], dtype=torch.uint8), requires_grad=False)
    return model


@pytest.mark.parametrize("buffers", [None, "first", "mean"])
def test_synchronize_and_a_load_for_inference_give_one_model_by_one_rule(buffers, tmp_path):
    def work(rank):
        model = zoo(rank)
        params = [param for name, param in model.named_parameters() if not name.startswith(("teacher", "codes"))]
        optimizer = GradientPush(params, 0.1, init_sync=False)
        model.norm(model.observer(torch.randn(5, 4)))
        optimizer.step()
        dist.all_gather_object(states := [None] * 3, copy.deepcopy(model.state_dict()))
        save_checkpoint(tmp_path, model, optimizer)
        with recorded_warnings() as messages:
            load_checkpoint(tmp_path, loaded := zoo(9), buffers=buffers)
            optimizer.synchronize(model, buffers=buffers)
            result = copy.deepcopy(model.state_dict())
            model.pruned.queue.add_(rank)
            optimizer.synchronize(model, buffers=buffers)
        assert messages == []

        assert_same(loaded.state_dict(), result, 1e-6)
        for name in [*dict(model.named_buffers()), *MEANS, "codes"]:
            mean = torch.stack([state[name] for state in states]).double().mean(0).to(result[name].dtype)
            averaged = name in MEANS or (name in OWN and buffers == "mean")
            assert_same(result[name], mean if averaged else states[0][name], 1e-6)
        with pytest.raises(ValueError, match="buffers must be"):
            optimizer.synchronize(model, buffers="average")

    run(3, work)


def test_what_another_optimizer_gossips_is_left_to_it_even_while_frozen():
    def work(rank):
        model = nn.ParameterList([torch.full((2,), float(rank)) for _ in range(2)])
        first, second = (GradientPush([param], 0, init_sync=False, period=9) for param in model)
        first.step()
        second.step()
        model[1].requires_grad_(False)
        first.synchronize(model)
        assert [param[0].item() for param in model] == [1, rank]

    run(3, work)
