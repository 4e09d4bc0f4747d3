"""Saves that fail or are interrupted, and checkpoints that are damaged."""

import json
import os
import random
import resource
import signal
import threading
import time

import pytest
import torch
import torch.distributed as dist
from problem import assert_same, flat, make_model, train
from ranks import Ranks, run
from saving import build, everything

from torch_gradpush import CheckpointError, GradientPush, load_checkpoint, save_checkpoint
from torch_gradpush.checkpoint import files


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
@pytest.mark.one_case_first
def test_a_run_killed_at_a_random_moment_resumes_to_the_same_result(seed, uninterrupted, tmp_path):
    chance = random.Random(seed)
    victim, step = chance.randrange(3), chance.randrange(9, 30)
    with Ranks(3, resumable(tmp_path, (victim, step, chance.uniform(0, 0.02), seed % 2))) as ranks:
        ranks.processes[victim].join(60)
        assert ranks.processes[victim].exitcode == -signal.SIGKILL
    resumed_at, states = zip(*run(3, resumable(tmp_path)))
    assert len(set(resumed_at)) == 1 and 8 <= resumed_at[0] < 40
    assert_same(list(states), uninterrupted, 0)


@pytest.mark.parametrize("options", [{"period": "auto"}, {}], ids=["asynchronous", "synchronous"])
def test_a_checkpoint_from_right_after_synchronize_loads_from_any_one_shard_at_any_size(options, tmp_path):
    def built():
        model = make_model(1)
        return model, GradientPush.wrap(torch.optim.AdamW(model.parameters(), 0.01), **options)

    def save(rank):
        model, optimizer = built()
        train(model, optimizer, rank, 5)
        optimizer.synchronize(model)
        save_checkpoint(tmp_path / "equal", model, optimizer, extra="kept")
        weights = flat(model)
        train(model, optimizer, rank, 1)
        save_checkpoint(tmp_path / "apart", model, optimizer)
        return weights

    def resume(rank):
        model, optimizer = built()
        with pytest.raises(CheckpointError, match=r"copy them here.*right after synchronize"):
            load_checkpoint(tmp_path / "apart", model, optimizer)
        with pytest.warns(UserWarning, match=r"lacks rank-0.pt, rank-2.pt.*momentum"):
            assert load_checkpoint(tmp_path / "equal", model, optimizer) == "kept"
        assert_same(flat(model), weights)
        assert optimizer.connect(model) == 5
        train(model, optimizer, rank, 2)

    weights = run(3, save)[0]
    for shard in tmp_path.glob("*/*/rank-[02].pt"):
        shard.unlink()
    load_checkpoint(tmp_path / "equal", model := make_model(2))
    assert_same(flat(model), weights)
    run(2, resume)
    run(3, resume)
