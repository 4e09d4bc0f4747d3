"""Which checkpoints of a directory are removed, and which one a restart gets."""

import shutil
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
from problem import assert_same, flat, recorded_warnings, train
from ranks import run
from saving import build

from torch_gradpush import CheckpointError, GradientPush, Simulated, load_checkpoint, save_checkpoint


def script(directory, total, loads=True, rank=0, size=1):
    """Save after every step, and return the step that was resumed."""
    model, optimizer = build(size) if size > 1 else build(2, topology="ring")
    start = load_checkpoint(directory, model, optimizer) if loads else 0
    for step in range(start + 1, total + 1):
        train(model, optimizer, rank, [step])
        save_checkpoint(directory, model, optimizer, extra=step)
    return start


def steps_in(directory):
    return [int(path.name.rpartition("-")[2]) for path in sorted(directory.glob("checkpoint-*"))]


def test_a_run_removes_only_what_it_has_loaded_or_written(tmp_path):
    script(tmp_path, 9, loads=False)
    script(tmp_path, 4, loads=False)
    assert steps_in(tmp_path) == [8, 9, 3, 4]
    (note := next(tmp_path.glob("*-000013-*")) / "notes.txt").write_text("the user's")
    assert script(tmp_path, 7) == 4
    assert steps_in(tmp_path) == [8, 9, 3, 4, 6, 7] and [*note.parent.iterdir()] == [note]
    with recorded_warnings() as messages:
        assert script(tmp_path, 0) == 7
    assert messages == []


def test_a_folder_that_another_run_has_replaced_is_not_removed(tmp_path):
    model, optimizer = build(2, topology="ring")
    train(model, optimizer, 1, 1)
    save_checkpoint(tmp_path / "saved", model, optimizer)
    shutil.rmtree(tmp_path / "saved")
    script(tmp_path / "saved", 1, loads=False)
    for _ in range(3):
        train(model, optimizer, 1, 1)
        save_checkpoint(tmp_path / "saved", model, optimizer)
    assert steps_in(tmp_path / "saved") == [1, 3, 4]


def test_a_script_that_falls_back_to_an_older_folder_resumes_from_its_later_saves(tmp_path):
    script(tmp_path, 2, loads=False)
    older, newer = sorted(tmp_path.iterdir())
    (newer / "rank-0.pt").write_bytes(b"cut short")
    with pytest.raises(CheckpointError, match=f"load {older}"):
        script(tmp_path, 9)
    assert [script(older, total) for total in (2, 6, 6)] == [1, 2, 6]
    shutil.rmtree(newer)
    assert script(tmp_path, 9) == 6 and script(tmp_path, 9) == 9 and (older / "rank-0.pt").exists()


@pytest.mark.parametrize("shared", [True, False], ids=["one disk", "a disk each"])
def test_a_checkpoint_without_a_manifest_loads_if_its_shards_are_whole_and_is_kept_if_not(shared, tmp_path):
    def work(rank):
        directory = tmp_path if shared else tmp_path / str(rank)
        script(directory, 2, False, rank, 3)
        dist.barrier()
        (directory / "checkpoint-000002-step-2" / "manifest.json").unlink(missing_ok=True)
        dist.barrier()
        assert script(directory, 0, True, rank, 3) == 2
        dist.barrier()
        if rank == 1:
            data = bytearray((shard := directory / "checkpoint-000002-step-2" / "rank-1.pt").read_bytes())
            data[200] ^= 1
            shard.write_bytes(data)
        dist.barrier()
        with pytest.warns(UserWarning, match="step-2 has no manifest and lacks some shards"):
            assert script(directory, 5, True, rank, 3) == 1
        dist.barrier()
        assert steps_in(directory) == [2, 4, 5]

    run(3, work)


def test_a_simulation_s_checkpoint_loads_without_its_manifest(tmp_path):
    model = torch.nn.ParameterList([torch.randn(4, 2)])
    optimizer = GradientPush(model.parameters(), 0.1, backend=Simulated(4))
    optimizer.step()
    save_checkpoint(tmp_path, model, optimizer, extra="found")
    next(tmp_path.glob("*/manifest.json")).unlink()
    assert load_checkpoint(tmp_path, model, optimizer) == "found"


def test_a_tilde_is_the_home_folder_and_a_url_is_refused(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.chdir(tmp_path)
    model, optimizer = build(2, topology="ring")
    save_checkpoint("~/runs", model, optimizer)
    load_checkpoint(Path("~/runs"), other := build(2, seed=1)[0])
    assert_same(flat(other), flat(model))
    for url in ("s3://bucket/runs", Path("gs://bucket/runs"), "simplecache::s3://bucket"):
        for call in (save_checkpoint, load_checkpoint):
            with pytest.raises(ValueError, match="is a URL"):
                call(url, model, optimizer)
    assert [path.name for path in tmp_path.iterdir()] == ["home"] and steps_in(tmp_path / "home" / "runs") == [0]
