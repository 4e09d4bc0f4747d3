"""Resuming, at the same world size and at others."""

import copy

import pytest
import torch
import torch.distributed as dist
from problem import (
    LOCAL_BUFFERS,
    assert_same,
    flat,
    irregular,
    make_model,
    masses,
    outcome,
    recorded_warnings,
    train,
    with_hook,
)
from ranks import run
from saving import build, everything
from torch import nn

from torch_gradpush import GradientPush, Simulated, load_checkpoint, save_checkpoint


@pytest.mark.parametrize(("before", "after", "options"), [(4, 3, {"wrapped": True}), (3, 5, {"tracking": True})])
def test_another_world_size_starts_from_z_bar_at_the_same_stepsize(before, after, options, tmp_path):
    def save(rank):
        model, optimizer = build(before, **options)
        train(with_hook(model, optimizer, **{LOCAL_BUFFERS: False}), optimizer, rank, 9)
        save_checkpoint(tmp_path, model, optimizer, extra={"rank": rank})
        optimizer.synchronize(model)
        return model.state_dict()

    consensus = run(before, save)[0]

    def resume(rank):
        model, optimizer = build(after, seed=rank + 1, **options)
        with recorded_warnings() as messages:
            assert load_checkpoint(tmp_path, model, optimizer) == {"rank": 0}
            assert_same(model.state_dict(), consensus)
            train(model, optimizer, rank, 1)
        assert messages == []
        node = optimizer._node
        assert node.engine.rule.steps == 10
        if "wrapped" in options:
            assert optimizer.state[model[0].weight]["step"] == 10
        else:
            assert node.groups.stepsize(0, 10) == pytest.approx(0.02 / (1 + 0.02 * 0.5 / 4 * 9))
        return masses(optimizer, model[0].weight)[1]

    assert float(sum(run(after, resume))) == pytest.approx(after)
    model, _ = build(1, seed=7)
    load_checkpoint(tmp_path, model)
    assert_same(model.state_dict(), consensus)


@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16])
def test_plain_state_dicts_resume_exactly_whichever_is_loaded_first(dtype):
    def steps(model, optimizer, rank, first, last):
        for step in range(first, last):
            for param in model.parameters():
                param.grad = (param.detach() * (rank + step)).sin()
            optimizer.step()
        return everything(model, optimizer)

    def work(rank):
        model = make_model().to(dtype)
        optimizer = GradientPush(model.parameters(), 0.01, topology=irregular(3), delay=1)
        steps(model, optimizer, rank, 0, 4)
        weights, state = copy.deepcopy((model.state_dict(), optimizer.state_dict()))
        expected = steps(model, optimizer, rank, 4, 8)
        for model_first in (True, False):
            model = make_model(seed=5).to(dtype)
            if model_first:
                model.load_state_dict(weights)
            optimizer = GradientPush(model.parameters(), 0.01, topology=irregular(3), delay=1)
            optimizer.load_state_dict(state)
            if not model_first:
                model.load_state_dict(weights)
            assert_same(steps(model, optimizer, rank, 4, 8), expected, 0)

    run(3, work)


@pytest.mark.parametrize(("before", "after"), [(4, 0), (4, 1), (0, 3)])
def test_the_delay_may_change_on_resume(before, after):
    def work(rank):
        z = torch.tensor([float(rank)], dtype=torch.float64)
        saved, resumed = (GradientPush([z], 0, delay=delay, init_sync=False) for delay in (before, after))
        for _ in range(5):
            saved.step()
        resumed.load_state_dict(saved.state_dict())
        for _ in range(2):
            resumed.step()
        assert len(resumed.state_dict()["state"][0]["gradient_push"]["in_flight"]) <= after
        return [float(total) for total in masses(resumed, z)[:2]]

    assert [sum(parts) for parts in zip(*run(3, work))] == pytest.approx([3, 3], abs=1e-12)


def test_rank_0_s_state_on_every_rank_is_explained_and_keeps_the_sums_right():
    def work(rank):
        model, optimizer = build(3, tracking=True)
        train(model, optimizer, rank, 7)
        states = [model.state_dict(), optimizer.state_dict()]
        dist.broadcast_object_list(states)
        model.load_state_dict(states[0])
        optimizer.load_state_dict(states[1])
        with recorded_warnings() as messages:
            train(model, optimizer, rank, 3)
        assert len(messages) == 1 and "rank 0's loaded everywhere" in messages[0]
        _, y, s = masses(optimizer, model[0].weight)
        return y, s - optimizer.state[model[0].weight]["previous_gradient"].flatten()

    weights, drifts = zip(*run(3, work))
    assert float(sum(weights)) == pytest.approx(3) and sum(drifts).abs().max() < 1e-12


def test_rank_0_s_state_saved_after_synchronize_resumes_in_silence():
    def work(rank):
        model, optimizer = build(3, wire_bits=2)
        train(model, optimizer, rank, 4)
        optimizer.synchronize(model)
        dist.broadcast_object_list(states := [optimizer.state_dict()])
        optimizer.load_state_dict(states[0])
        with recorded_warnings() as messages:
            train(model, optimizer, rank, 3)
        assert messages == []
        return float(masses(optimizer, model[0].weight)[1])

    assert sum(run(3, work)) == pytest.approx(3)


def test_a_coded_wire_resumes_exactly_on_ranks_with_other_names(tmp_path):
    def work(rank):
        groups, results = [dist.new_group(ranks) for ranks in ([0, 2, 3], [0, 1, 2])], {}
        for index, group in enumerate(groups):
            if isinstance(group, dist.ProcessGroup):
                model, optimizer = build(3, wire_bits=2, process_group=group)
                if index:
                    load_checkpoint(tmp_path, model, optimizer)
                else:
                    train(model, optimizer, group.rank(), 5)
                    save_checkpoint(tmp_path, model, optimizer)
                results[index, group.rank()] = train(model, optimizer, group.rank(), range(5, 10))
        return results

    results = {key: value for part in run(4, work) for key, value in part.items()}
    assert_same([results[1, position] for position in range(3)], [results[0, position] for position in range(3)], 0)


def test_hosts_need_no_shared_file_system(tmp_path):
    def work(rank):
        model, optimizer = build(2)
        for step in range(4):
            train(model, optimizer, rank, [step])
            save_checkpoint(tmp_path / str(rank), model, optimizer, extra=step + rank)
        folders = sorted((tmp_path / str(rank)).iterdir())
        assert [folder.name for folder in folders] == ["checkpoint-000003-step-3", "checkpoint-000004-step-4"]
        if rank == 1:  # as if killed between the two hosts' manifests
            (folders[1] / "manifest.json").unlink()
        fresh = build(2, seed=1)
        assert load_checkpoint(tmp_path / str(rank), *fresh) == 3 + rank
        assert_same(everything(*fresh), everything(model, optimizer), 0)

    run(2, work)


def test_disjoint_groups_share_a_directory(tmp_path):
    def work(rank):
        group = [dist.new_group(ranks) for ranks in ([0, 1], [2, 3])][rank // 2]
        model, optimizer = build(2, process_group=group)
        expected = train(model, optimizer, rank, 3)
        save_checkpoint(tmp_path, model, optimizer)
        dist.barrier()
        train(model, optimizer, rank, 1)
        load_checkpoint(tmp_path, model, optimizer)
        assert torch.equal(flat(model), expected)

    run(4, work)


def test_a_simulation_resumes(tmp_path):
    def start():
        model = nn.ParameterList([torch.arange(8.0).view(4, 2)])
        return model, GradientPush(
            model.parameters(), 0, backend=Simulated(4), topology="random", delay=1, init_sync=False
        )

    (model, optimizer), (twin_model, twin) = start(), start()
    optimizer.step()
    save_checkpoint(tmp_path, model, optimizer)
    load_checkpoint(tmp_path, twin_model, twin)
    optimizer.step()
    twin.step()
    assert_same(outcome(twin_model, twin), outcome(model, optimizer), 0)
    load_checkpoint(tmp_path, twin_model)
    assert twin_model[0].shape == (4, 2) and not torch.equal(twin_model[0], model[0])
