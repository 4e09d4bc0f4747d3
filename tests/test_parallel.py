"""GossipDataParallel in the loops of DDP scripts."""

import copy
import io
import time
from contextlib import nullcontext

import pytest
import torch
import torch.distributed as dist
from problem import (
    assert_equal_everywhere,
    assert_same,
    flat,
    irregular,
    loss_of,
    make_model,
    read_scalars,
    recorded_warnings,
    train,
)
from ranks import run
from torch import nn
from torch.distributed.algorithms.join import Join
from torch.nn.parallel import DistributedDataParallel

from torch_gradpush import ConsensusMonitor, GossipDataParallel, GradientPush


def test_alone_it_changes_no_bit_and_has_ddp_s_keys():
    model, plain = GossipDataParallel(make_model(), find_unused_parameters=True), make_model()
    ours, theirs = (train(item, torch.optim.AdamW(item.parameters()), 0, 5) for item in (model, plain))
    assert torch.equal(ours, theirs) and list(model.state_dict()) == [f"module.{key}" for key in plain.state_dict()]


def test_only_the_optimizers_steps_move_the_mean_and_each_touches_only_its_own_parameters(tmp_path):
    def work(rank):
        tensors = [torch.full((300,), float(rank), dtype=torch.float64) for _ in range(3)]
        model = GossipDataParallel(nn.ParameterList(tensors), topology=irregular(4))
        first, second, unheld = model.module
        assert not flat(model).any()
        optimizers = {param: torch.optim.SGD([param], 0.01) for param in (first, second)}
        with ConsensusMonitor(model, tmp_path, every=20), recorded_warnings() as messages:
            for _ in range((100, 80, 60, 40)[rank]):
                for param, other in ((first, second), (second, first)):
                    param.grad, versions = torch.full_like(param, rank + 1), (other._version, unheld._version)
                    optimizers[param].step()
                    assert (other._version, unheld._version) == versions
                time.sleep(0.002 * (1 + rank))
        has_mixed = [abs(param[0].item() + 0.01 * (100, 160, 180, 160)[rank]) > 0.01 for param in (first, second)]
        model.synchronize()
        assert messages == [] and list(model.job_steps(101)) == [101] and not unheld.any()
        assert_same([first.data, second.data], [torch.full_like(first, -1.5)] * 2, 1e-5)
        return has_mixed

    assert run(4, work)[0] == [True, True]
    assert max(read_scalars(tmp_path)["consensus/gap"]) == 100


@pytest.mark.parametrize("tracking", [False, True])
def test_a_script_keeps_its_scaler_ema_compile_and_checkpoints_and_may_just_end(tracking):
    def work(rank):
        torch.manual_seed(rank)
        model = GossipDataParallel(nn.Linear(3, 2), None, None, 0, False, tracking=tracking)
        ema, forward = copy.deepcopy(model), torch.compile(model, backend="eager", fullgraph=True)
        start, ema_optimizer = flat(ema), torch.optim.SGD(ema.parameters(), 0.0)
        optimizer, scaler = torch.optim.AdamW(model.parameters(), 0.03, fused=True), torch.amp.GradScaler("cpu")
        forward(torch.zeros(8, 3))
        with recorded_warnings() as messages:
            for _ in range(4):
                with Join([model]):
                    for step in range(50 + rank):
                        for context in (model.no_sync(), nullcontext()):
                            with context:
                                inputs = torch.randn(8, 3)
                                loss = (forward(inputs) - inputs[:, :2] - (rank - 1) * tracking).square().mean()
                                scaler.scale(loss * (torch.inf if (rank, step) == (1, 5) else 1)).backward()
                        scaler.step(optimizer)
                        scaler.update()
                        optimizer.zero_grad()
                        ema_optimizer.step()
                        time.sleep(0.002)
                dist.all_reduce(loss.detach())
        torch.save(model, io.BytesIO())
        with pytest.raises(RuntimeError, match="only the original"):
            ema.synchronize()
        assert messages == [] and torch.equal(flat(ema), start)
        dist.destroy_process_group()
        return model.module.weight.detach(), model.module.bias.detach()

    assert_same(run(3, work)[0], (torch.eye(2, 3), torch.zeros(2)), 0.2)


def test_the_user_is_told_when_nothing_gossips_or_something_else_averages_too():
    def work(rank):
        def warnings_of(loop):
            with recorded_warnings() as messages:
                loop(model := GossipDataParallel(make_model(rank)))
                model.synchronize()
            assert_equal_everywhere(model)
            return messages

        def by_hand(model):
            with pytest.warns(UserWarning, match="no optimizer step"):
                for step in range(3):
                    loss_of(model, rank, step).backward()
                    for param in model.parameters():
                        param.data -= 0.01 * param.grad

        def in_ddp(model):
            train(DistributedDataParallel(model), torch.optim.SGD(model.parameters(), 0.1), rank, 2)

        assert warnings_of(by_hand) == []
        (unstepped,), (doubled,) = warnings_of(lambda model: loss_of(model, 0, 0).backward()), warnings_of(in_ddp)
        assert "no optimizer step" in unstepped and "still all-reduces" in doubled

    run(3, work)


def test_what_cannot_work_is_refused():
    for options, message in (({"period": 4}, "asynchronous"), ({"delay": 1}, "delay"), ({"device_mesh": 1}, "mesh")):
        with pytest.raises(ValueError, match=message):
            GossipDataParallel(make_model(), **options)
    with pytest.raises(ValueError, match="nothing to gossip"):
        GossipDataParallel(nn.ReLU())
    model = GossipDataParallel(make_model(), tracking=True)
    with pytest.raises(ValueError, match="already gossips"):
        GradientPush(model.parameters(), 0.1).step()
