"""GossipDataParallel in the loops of DDP scripts."""

import copy
import io
import os
import signal
import time
from contextlib import nullcontext

import pytest
import torch
import torch.distributed as dist
from front_ends import GDP, Job
from problem import (
    assert_equal_everywhere,
    assert_same,
    batch,
    flat,
    irregular,
    loss_of,
    make_model,
    read_scalars,
    recorded_warnings,
    small_chunks,
    train,
)
from ranks import run
from torch import nn
from torch.distributed.algorithms.join import Join
from torch.nn.parallel import DistributedDataParallel

from torch_gradpush import (
    CheckpointError,
    ConsensusMonitor,
    GossipDataParallel,
    GradientPush,
    Preemption,
    load_checkpoint,
    save_checkpoint,
)


def test_alone_it_changes_no_bit_and_has_ddp_s_keys():
    model, plain = GossipDataParallel(make_model(), find_unused_parameters=True), make_model()
    ours, theirs = (train(item, torch.optim.AdamW(item.parameters()), 0, 5) for item in (model, plain))
    assert torch.equal(ours, theirs) and list(model.state_dict()) == [f"module.{key}" for key in plain.state_dict()]


@pytest.mark.second_stage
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
@pytest.mark.one_case_first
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
                optimizer.param_groups[0]["lr"] /= 2
        torch.save(model, io.BytesIO())
        with pytest.raises(RuntimeError, match="only the original"):
            ema.synchronize()
        assert messages == [] and torch.equal(flat(ema), start)
        dist.destroy_process_group()
        return model.module.weight.detach(), model.module.bias.detach()

    # Tracking starts afresh with each Join. A rank alone would end with a bias of -1 there.
    assert_same(run(3, work)[0], (torch.eye(2, 3), torch.zeros(2)), 0.3 if tracking else 0.05)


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


def test_it_is_ddp_to_the_code_that_looks_for_that():
    def work(rank):
        from accelerate.utils import extract_model_from_parallel
        from torch.distributed.checkpoint.state_dict import get_model_state_dict

        settings = {"find_unused_parameters": True, "broadcast_buffers": False}
        theirs, ours = (kind(make_model(), **settings) for kind in (DistributedDataParallel, GossipDataParallel))
        names = [*settings, "process_group", "static_graph", "device", "device_type", "device_ids", "output_device"]
        names += ["dim", "gradient_as_bucket_view", "parameters_to_ignore", "require_backward_grad_sync"]
        for model in (ours, copy.deepcopy(ours)):
            assert [getattr(model, name) for name in names] == [getattr(theirs, name) for name in names]
            assert extract_model_from_parallel(model) is model.module
            assert get_model_state_dict(model).keys() == model.module.state_dict().keys()
        ours._set_static_graph()
        assert ours.static_graph and ours.eval() is ours

    run(3, work)


def test_inputs_move_as_under_ddp():
    class Batch(dict):
        pass

    class Where(nn.Linear):
        def forward(self, packed=None, batch=None):
            return packed and (packed.data.device.type, packed.batch_sizes.device.type, batch["x"].device.type)

    model = GossipDataParallel(Where(1, 1), device_ids=["meta"]).to("meta")
    packed = nn.utils.rnn.pack_sequence([torch.ones(3, 2), torch.ones(2, 2)])
    assert model(packed, batch=Batch(x=torch.ones(1))) == ("meta", "cpu", "meta") and model() is None
    linear = GossipDataParallel(nn.Linear(1, 1), device_ids=["meta"]).to("meta")
    assert torch.compile(linear, backend="eager", fullgraph=True)(torch.ones(1)).is_meta


@pytest.mark.parametrize("order", [(0, 1, 2), (2, 1, 0)])
@pytest.mark.second_stage
def test_overlapping_wrappers_mix_each_parameter_once_until_they_are_closed(order):
    def work(rank):
        small_chunks()
        shared, *own = tensors = [nn.Parameter(torch.zeros(300, dtype=torch.float64)) for _ in range(3)]
        holdings = [[shared, own[0]], [shared], [own[1], shared]]
        wrappers = [GossipDataParallel(nn.ParameterList(holdings[index]), wire_bits=None) for index in order]
        optimizer = torch.optim.SGD(tensors, 0.01)

        def distance_after(steps):
            for tensor in tensors:
                tensor.data.fill_(rank - 1.0)
            for step in range(steps):
                optimizer.step()
                assert max(tensor.abs().max() for tensor in tensors) < 2
                time.sleep(0.002)
                if step % 4 == 0:
                    dist.barrier()
            dist.barrier()
            return [float(tensor.detach().std() + (tensor.detach().mean() - rank + 1).abs()) for tensor in tensors]

        def spread():
            dist.all_gather(everyone := [torch.zeros(900, dtype=torch.float64) for _ in range(3)], torch.cat(tensors))
            return torch.stack(everyone).std(0).view(3, -1).amax(1)

        distance_after(200)
        assert spread().max() < 0.01
        wrappers[2].close()
        distance_after(250)
        assert (spread() < 0.01).tolist() == [True, order[0] == 0, order[0] == 2]
        for wrapper in wrappers:
            wrapper.close()
        assert distance_after(20) == [0] * 3
        with pytest.raises(RuntimeError, match="closed"):
            wrappers[0].synchronize()

    run(3, work)


@pytest.mark.parametrize("way", ["join", "without dividing", "Join"])
def test_after_join_a_rank_with_few_batches_has_the_model_of_those_with_many(way):
    def work(rank):
        job = Job(GDP, rank).start()
        job.inputs = torch.eye(3)
        with Join([job.model]) if way == "Join" else job.model.join(way == "join"):
            job.train(2 if rank == 0 else 80, together=False)
        assert_equal_everywhere(job.net)
        assert job.loss() < 0.02
        with job.model.join(enable=False) if rank == 0 else nullcontext():
            pass
        with pytest.raises(ValueError, match="throw_on"), job.model.join(throw_on_early_termination=True):
            pass
        with pytest.raises(ValueError, match="throw_on"):
            Join([job.model], throw_on_early_termination=True)

    run(3, work)


def test_checkpoints_hold_plain_optimizers_and_never_merge_what_ddp_ignores(tmp_path):
    def build(rank):
        module = nn.Sequential(make_model(), nn.Linear(2, 2 + rank % 2).double())
        module._ddp_params_and_buffers_to_ignore = ["1.weight", "1.bias"]
        model = GossipDataParallel(module)
        return model, [torch.optim.Adam(part.parameters(), 0.01) for part in module]

    def take_steps(model, optimizers, rank):
        for step in range(5):
            model.zero_grad()
            model(batch(rank, step)[0]).square().mean().backward()
            for optimizer in optimizers:
                optimizer.step()

    def contents(model, optimizers):
        return copy.deepcopy(
            [part.state_dict() for part in model.module] + [dict(item.state_dict()["state"]) for item in optimizers]
        )

    def save(rank):
        take_steps(*(both := build(rank)), rank)
        save_checkpoint(tmp_path, *both, extra=rank)
        model, optimizers = build(rank)
        with pytest.raises(CheckpointError, match=r"other optimizers \(Adam"):
            load_checkpoint(tmp_path, model, optimizers[0])
        assert load_checkpoint(tmp_path, model, optimizers) == rank and list(model.job_steps(6)) == [6]
        assert_same(contents(model, optimizers), contents(*both), 0)
        return contents(*both)

    def resume(rank):
        fresh = contents(*(both := build(rank)))
        load_checkpoint(tmp_path, *both)
        loaded = contents(*both)
        take_steps(*both, rank)
        return fresh, loaded

    saved = run(3, save)
    for rank, (fresh, (body, head, body_state, head_state)) in enumerate(run(4, resume)):
        assert_same(body["0.weight"], sum(each[0]["0.weight"] for each in saved) / 3)
        assert_same(body_state[0]["exp_avg"], sum(each[2][0]["exp_avg"] for each in saved) / 3)
        assert_same([head, head_state], (saved[rank] if rank < 3 else fresh)[1::2], 0)


@pytest.mark.parametrize("loop", ["skipped steps", "join"])
def test_preemption_stops_ranks_that_have_taken_different_numbers_of_steps(loop, tmp_path):
    def work(rank):
        job = Job(GDP, rank).start()
        with Preemption(job.model) as preemption, job.model.join(enable=loop == "join"):
            for turn in range(3 if (rank, loop) == (0, "join") else 5000):
                if not (rank == 1 and turn in (2, 4, 6)):
                    job.step()
                if loop == "skipped steps":
                    dist.all_reduce(torch.ones(1))
                if (rank, turn) == (2, 10):
                    os.kill(os.getpid(), signal.SIGTERM)
                time.sleep(0.01)
                if preemption.should_stop():
                    break
        save_checkpoint(tmp_path, job.model, job.optimizer)
        return preemption.should_stop()

    assert run(3, work, timeout=20) == [True] * 3
