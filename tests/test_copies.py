"""Forks, copies, and errors under a GradScaler."""

import copy
import gc
import io
import os

import pytest
import torch
from problem import assert_same, flat, irregular, make_model, reference, train, with_hook
from ranks import run

from torch_gradpush import GradientPush


def test_a_forked_child_leaves_the_connections_alone():
    options = {"lr": 0.05, "topology": irregular(3), "delay": 1}

    def work(rank):
        model = make_model()
        held = [GradientPush(model.parameters(), **options)]
        train(model, held[0], rank, 3)
        if not (child := os.fork()):
            with pytest.raises(RuntimeError, match="forked from"):
                held[0].step()
            held.clear()
            gc.collect()
            os._exit(0)
        assert os.waitpid(child, 0)[1] == 0
        return train(model, held[0], rank, range(3, 7))

    assert_same(torch.stack(run(3, work)), reference(3, 7, **options)[0])


def test_a_hooked_ddp_model_can_be_copied_and_pickled():
    options = {"lr": 0.05, "topology": irregular(3)}

    def work(rank):
        model = make_model()
        optimizer = GradientPush(model.parameters(), **options)
        ddp = with_hook(model, optimizer)
        train(ddp, optimizer, rank, 3)
        averaged = torch.optim.swa_utils.AveragedModel(ddp)
        averaged.update_parameters(ddp)
        assert torch.equal(flat(averaged), flat(model)) and torch.equal(flat(copy.deepcopy(ddp)), flat(model))
        torch.save(ddp, io.BytesIO())
        return train(ddp, optimizer, rank, range(3, 6))

    assert_same(torch.stack(run(3, work)), reference(3, 6, **options)[0])


def test_the_step_after_an_error_under_a_scaler_has_its_full_size():
    z = torch.nn.Parameter(torch.zeros(1))
    optimizer, scaler = GradientPush([z], 1e30), torch.amp.GradScaler("cpu")
    scaler.scale(z.sum() * 1e20).backward()
    with pytest.raises(FloatingPointError):
        scaler.step(optimizer)
    optimizer.zero_grad()
    optimizer.step()
    scaler.update()
    optimizer.param_groups[0]["lr"] = 1.0
    scaler.scale(z.sum()).backward()
    scaler.step(optimizer)
    assert z.item() == -1
