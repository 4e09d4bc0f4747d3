import copy
import json
import os
import pickle
import random
import resource
import shutil
import signal
import threading
import time
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
from problem import (
    assert_same,
    flat,
    gradients,
    irregular,
    make_model,
    masses,
    outcome,
    recorded_warnings,
    reference,
    train,
    with_hook,
)
from ranks import Ranks, run
from torch import nn

from torch_gradpush import CheckpointError, GradientPush, Simulated, load_checkpoint, save_checkpoint
from torch_gradpush.checkpoint import files
from torch_gradpush.topology import CyclePlusRandom, Lossy

FORMAT_1 = Path(__file__).parent / "fixtures" / "format-1"


def build(size, seed=0, wrapped=False, **options):
    model = make_model(seed).append(nn.BatchNorm1d(2).double())
    options = {"topology": irregular(size), "delay": 2, "timeout": 30} | options
    if wrapped:
        return model, GradientPush.wrap(torch.optim.Adam(model.parameters(), 0.01), average=True, **options)
    return model, GradientPush(model.parameters(), 0.02, 0.5, **options)


def everything(model, optimizer):
    return copy.deepcopy((model.state_dict(), optimizer.state_dict()["state"]))


@pytest.mark.parametrize(("before", "after", "options"), [(4, 3, {"wrapped": True}), (3, 5, {"tracking": True})])
def test_another_world_size_starts_from_z_bar_at_the_same_stepsize(before, after, options, tmp_path):
    def save(rank):
        model, optimizer = build(before, **options)
        train(with_hook(model, optimizer, forward_sync_buffers=False), optimizer, rank, 9)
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
        assert node.steps == 10
        if "wrapped" in options:
            assert node.base.state[model[0].weight]["step"] == 10
        else:
            assert node.stepsize(node.groups[0], 10) == pytest.approx(0.02 / (1 + 0.02 * 0.5 / 4 * 9))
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


def flip_a_byte(folder):
    data = bytearray((folder / "rank-1.pt").read_bytes())
    data[len(data) // 2] ^= 1
    (folder / "rank-1.pt").write_bytes(data)


def claim_a_newer_format(folder):
    manifest = json.loads((folder / "manifest.json").read_text())
    (folder / "manifest.json").write_text(json.dumps(manifest | {"format": 2}))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda folder: os.truncate(folder / "rank-1.pt", 100), "rank-1.pt is truncated.*load .*checkpoint-000001"),
        (lambda folder: (folder / "rank-1.pt").unlink(), "rank-1.pt is missing"),
        (flip_a_byte, "checksum"),
        (lambda folder: os.truncate(folder / "manifest.json", 30), "manifest.json is damaged"),
        (claim_a_newer_format, "format 2.*upgrade"),
    ],
    ids=["truncated", "missing", "flipped", "manifest", "newer"],
)
def test_damage_is_named_on_every_rank_and_nothing_is_touched(damage, message, tmp_path):
    def work(rank):
        model, optimizer = build(2)
        states = []
        for step in range(3):
            train(model, optimizer, rank, [step])
            states.append(everything(model, optimizer))
            if step < 2:
                save_checkpoint(tmp_path, model, optimizer)
        if rank == 0:
            damage(tmp_path / "checkpoint-000002-step-2")
        dist.barrier()
        with pytest.raises(CheckpointError, match=message):
            load_checkpoint(tmp_path, model, optimizer)
        assert_same(everything(model, optimizer), states[2], 0)
        load_checkpoint(tmp_path / "checkpoint-000001-step-1", model, optimizer)
        assert_same(everything(model, optimizer), states[0], 0)

    run(2, work)


def test_a_failed_save_or_a_wrong_model_loses_nothing(tmp_path):
    def work(rank):
        model, optimizer = build(2)
        with pytest.raises(FileNotFoundError, match="no checkpoint"):
            load_checkpoint(tmp_path, model, optimizer)
        good = train(model, optimizer, rank, 2)
        save_checkpoint(tmp_path, model, optimizer)
        train(model, optimizer, rank, 2)
        live = everything(model, optimizer)

        limits = resource.getrlimit(resource.RLIMIT_FSIZE)
        if rank == 1:  # the write fails partway, as on a full disk
            resource.setrlimit(resource.RLIMIT_FSIZE, (5000, limits[1]))
        with pytest.raises(CheckpointError, match=r"rank 1 .*cannot write .*File too large"):
            save_checkpoint(tmp_path, model, optimizer)
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        with pytest.raises(CheckpointError, match="could not be loaded safely"):
            save_checkpoint(tmp_path, model, optimizer, extra=random.Random() if rank else None)
        with pytest.raises(CheckpointError, match="not in the model"):
            save_checkpoint(tmp_path, model[0], optimizer)
        with pytest.raises(RuntimeError, match="inside averaged"), optimizer.averaged():
            save_checkpoint(tmp_path, model, optimizer)
        assert_same(everything(model, optimizer), live, 0)

        other = make_model(seed=3)
        with pytest.raises(CheckpointError, match=r"another model's checkpoint: '3\.weight'"):
            load_checkpoint(tmp_path, other, GradientPush(other.parameters(), 0.1))
        assert torch.equal(flat(other), flat(make_model(seed=3)))
        load_checkpoint(tmp_path, model, optimizer)
        assert torch.equal(flat(model), good)

    run(2, work)
    assert [path.name for path in tmp_path.iterdir()] == ["checkpoint-000001-step-2"]


def resumable(folder, kill=None):
    """``kill`` is a victim, a step, a delay from the start of that step, and whether to count from its save instead."""

    def work(rank):
        model, optimizer = build(3, wrapped=True, wire_dtype=torch.bfloat16)
        try:
            done = load_checkpoint(folder, model, optimizer)
        except FileNotFoundError:
            done = 0
        write = files._write
        for step in range(done + 1, 41):
            if kill and (rank, step) == kill[:2]:
                timer = threading.Timer(kill[2], os.kill, [os.getpid(), signal.SIGKILL])

                def write_and_die(*arguments, timer=timer):
                    files._write = write
                    timer.start()
                    write(*arguments)

                if kill[3]:
                    files._write = write_and_die
                else:
                    timer.start()
            train(model, optimizer, rank, [step])
            if step % 4 == 0:
                save_checkpoint(folder, model, optimizer, extra=step)
        if kill:
            time.sleep(1)
        return done, everything(model, optimizer)

    return work


@pytest.fixture(scope="module")
def uninterrupted(tmp_path_factory):
    return [state for _, state in run(3, resumable(tmp_path_factory.mktemp("whole")))]


@pytest.mark.parametrize("seed", [*range(4), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(4, 20))])
def test_a_run_killed_at_a_random_moment_resumes_to_the_same_result(seed, uninterrupted, tmp_path):
    chance = random.Random(seed)
    victim, step = chance.randrange(3), chance.randrange(9, 30)
    with Ranks(3, resumable(tmp_path, (victim, step, chance.uniform(0, 0.02), seed % 2))) as ranks:
        ranks.processes[victim].join(60)
        assert ranks.processes[victim].exitcode == -signal.SIGKILL
    resumed_at, states = zip(*run(3, resumable(tmp_path)))
    assert len(set(resumed_at)) == 1 and 8 <= resumed_at[0] < 40
    assert_same(list(states), uninterrupted, 0)


@pytest.mark.parametrize("name", ["tracking", "wrapped"])
def test_format_1_still_opens(name, tmp_path):
    """The fixtures are 5 steps of ``build(2, **{name: True})``. They are never written again."""
    shutil.copytree(FORMAT_1 / name, tmp_path / name)

    def work(rank):
        stored, fresh = build(2, seed=1, **{name: True}), build(2, **{name: True})
        assert load_checkpoint(tmp_path / name, *stored) == {"rank": rank}
        train(*stored, rank, range(5, 9))
        train(*fresh, rank, 9)
        assert_same(outcome(*stored), outcome(*fresh), 1e-7)

    run(2, work)


def test_optimizers_pickled_in_format_1_still_open():
    """The fixtures are the first 5 steps of these two runs."""
    z, optimizer = pickle.loads((FORMAT_1 / "pickles" / "simulated.pickle").read_bytes())
    for step in range(5, 9):
        z.grad = gradients(z, step)
        optimizer.step()
    assert_same(z, reference(4, 9, CyclePlusRandom(3), 0.05, 0.1, delay=1, tracking=True)[0])

    def work(rank):
        stored = pickle.loads((FORMAT_1 / "pickles" / f"rank-{rank}.pickle").read_bytes())
        model = make_model()
        options = {"topology": Lossy(irregular(3), 0.2), "delay": 1, "wire_dtype": torch.bfloat16, "average": True}
        fresh = GradientPush.wrap(torch.optim.Adam(model.parameters(), 0.01), **options)
        train(*stored, rank, range(5, 9))
        train(model, fresh, rank, 9)
        assert_same(outcome(*stored), outcome(model, fresh), 1e-7)

    run(3, work)
