"""What the monitor logs."""

import resource
import shutil
import time
from contextlib import nullcontext, suppress

import pytest
import torch
import torch.distributed as dist
from problem import asynchronous, irregular, make_model, read_scalars, recorded_warnings, reference, train
from ranks import run
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.tensorboard import SummaryWriter

from torch_gradpush import ConsensusMonitor, GradientPush, Simulated
from torch_gradpush.monitor import events


@pytest.mark.parametrize("own_writer", [False, True])
def test_the_scalars_match_the_dense_reference(own_writer, tmp_path):
    options = {"lr": 0.05, "weight_decay": 0.4, "topology": irregular(3)}

    def work(rank):
        model = make_model()
        optimizer = GradientPush(model.parameters(), **options)
        writer = SummaryWriter(tmp_path) if own_writer and rank == 2 else None
        with ConsensusMonitor(optimizer, writer if own_writer else tmp_path, every=4):
            train(model, optimizer, rank, 8)
        train(model, optimizer, rank, 4)

    run(3, work)
    assert len(list(tmp_path.rglob("*"))) == 1
    scalars = read_scalars(tmp_path)
    gradient_norms = scalars.pop("optimizer/gradient_norm")
    assert list(gradient_norms) == [4, 8]
    assert all(list(values) == [1, 4, 8] for values in scalars.values())
    assert scalars.pop("comm/wait_seconds")[8] > 0
    z, y, _ = reference(3, 8, **options)
    z_bar = y @ z / 3
    gap = float((z - z_bar).norm(dim=1).max())
    edges = sum(len(irregular(3).edges(step, 3)[0]) for step in range(8))
    assert {tag: values[8] for tag, values in scalars.items()} == pytest.approx(
        {
            "consensus/gap": gap,
            "consensus/relative_gap": gap / float(z_bar.norm()),
            "push_sum/min_weight": float(y.min()),
            "push_sum/max_weight": float(y.max()),
            "optimizer/stepsize": 0.05 / (1 + 0.005 * 7),
            "comm/bytes_sent": edges * (26 + 1) * 8,
        }
    )


def test_a_large_model_gets_a_labelled_estimate_and_the_random_state_is_left_alone(tmp_path):
    def work(rank):
        torch.manual_seed(rank)
        optimizer = GradientPush([torch.randn(200_000)], 0, init_sync=False)
        state = torch.get_rng_state()
        with ConsensusMonitor(optimizer, tmp_path):
            optimizer.step()
        assert torch.equal(state, torch.get_rng_state())
        return optimizer.consensus_gap()

    exact = run(3, work)[0]
    scalars = read_scalars(tmp_path)
    assert "consensus/gap" not in scalars and scalars["consensus/gap_estimate"][1] == pytest.approx(exact, rel=0.04)


def test_it_watches_a_simulation(tmp_path):
    z = torch.tensor([0.0, 0.0, 0.0, 8.0])
    optimizer = GradientPush([z], 0, backend=Simulated(4), init_sync=False)
    with ConsensusMonitor(optimizer, str(tmp_path), every=1):
        optimizer.step()
        optimizer.step()
    assert read_scalars(tmp_path)["consensus/gap"] == {1: 2.0, 2: 0.0}


def test_bad_arguments():
    optimizer = GradientPush([torch.zeros(1)], 0)
    with pytest.raises(ValueError, match="every"):
        ConsensusMonitor(optimizer, None, every=0)
    with pytest.raises(ValueError, match="is a file"):
        ConsensusMonitor(optimizer, __file__)
    with pytest.raises(TypeError, match=r"GradientPush\.wrap"):
        ConsensusMonitor(torch.optim.SGD([torch.zeros(1)]), None)
    with pytest.warns(UserWarning, match="logs nothing"), ConsensusMonitor(optimizer, None):
        optimizer.step()


def test_the_sketch_sees_a_gap_in_one_coordinate_and_counts_shares_in_flight(tmp_path):
    def work(rank):
        z = torch.ones(300_000)
        z[123_457] = rank
        optimizer = GradientPush([z], 0, init_sync=False, delay=3, topology=irregular(3))
        ConsensusMonitor(optimizer, tmp_path, every=4)  # never closed
        for _ in range(4):
            optimizer.step()
        return abs(float(z[123_457]) - 1)

    assert max(run(3, work)) == pytest.approx(read_scalars(tmp_path)["consensus/gap_estimate"][4], rel=1e-3)


def test_measuring_makes_no_rank_wait_for_another(tmp_path):
    def work(rank):
        optimizer = GradientPush([torch.full((2,), float(rank))], 0, init_sync=False, delay=4, timeout=10)
        optimizer.connect(None)
        with ConsensusMonitor(optimizer, tmp_path, every=1):
            optimizer.step()
            if rank == 1:
                dist.barrier()  # so the others take their steps while this one takes none
            for _ in range(3):
                optimizer.step()
            if rank != 1:
                dist.barrier()

    run(3, work)
    assert list(read_scalars(tmp_path)["consensus/gap"]) == [1, 2, 3, 4]


def test_a_resumed_run_draws_one_curve_and_hides_none_of_the_user_s_scalars(tmp_path):
    optimizer, writer = GradientPush([torch.zeros(1)], 0), SummaryWriter(tmp_path)
    saved = optimizer.state_dict()
    for attempt, steps in enumerate((6, 2)):
        optimizer.load_state_dict(saved)
        with ConsensusMonitor(optimizer, tmp_path, every=1):
            for step in range(1, steps + 1):
                optimizer.step()
                writer.add_scalar(f"loss {attempt}", 1.0, step)
                saved = optimizer.state_dict() if (attempt, step) == (0, 3) else saved
    writer.close()
    events = EventAccumulator(str(tmp_path)).Reload()
    assert [event.step for event in events.Scalars("consensus/gap")] == [1, 2, 3, 4, 5]
    assert [len(events.Scalars(f"loss {attempt}")) for attempt in range(2)] == [6, 2]


class SlowWriter:
    """Takes far longer over a point than the steps between two points do."""

    def __init__(self):
        self.logged_at = {}

    def add_scalar(self, tag, value, step):
        self.logged_at.setdefault(step, time.monotonic())

    def flush(self):
        time.sleep(0.2)


@pytest.mark.parametrize("period", [1, "auto"])
@pytest.mark.second_stage
def test_slow_measurements_are_skipped_so_that_points_never_fall_far_behind(period):
    def work(rank):
        optimizer, writer, stepped_at = GradientPush([torch.zeros(3)], 0, period=period), SlowWriter(), {}
        with ConsensusMonitor(optimizer, writer if rank == 0 else None, every=2):
            for step in optimizer.job_steps(200):
                time.sleep(0.01)
                optimizer.step()
                stepped_at[step] = time.monotonic()
        return stepped_at, writer.logged_at

    stepped_at, logged_at = run(3, work)[0]
    assert 3 < len(logged_at) < 50 and max(logged_at) == 200
    # Measuring all 100 points would leave the last one 18 s behind.
    assert logged_at[200] - stepped_at[200] < 5


def test_the_pace_names_the_poor_host_and_shows_that_the_typical_link_is_fast(tmp_path):
    def work(rank):
        optimizer = asynchronous([torch.zeros(50)], True)
        with ConsensusMonitor(optimizer, tmp_path, every=50):
            for _ in optimizer.job_steps(200):
                time.sleep(0.2 if rank == 2 else 0.005)
                optimizer.step()

    run(4, work)
    last = {tag: values[max(values)] for tag, values in read_scalars(tmp_path).items()}
    assert last["pace/slowest_link_rank"] == 2
    assert last["pace/slowest_link_steps_per_crossing"] > 3 * last["pace/steps_per_crossing"] > 0
    assert last["pace/slowest_steps_per_second"] <= 5 < last["pace/fastest_steps_per_second"]


@pytest.mark.parametrize(("period", "width"), [(1, 5), (1, 100_000), ("auto", 5), ("auto", 100_000)])
@pytest.mark.one_case_first
def test_the_gradient_norm_is_that_of_the_ranks_mean_gradient_whatever_each_group_s_stepsize(period, width, tmp_path):
    def work(rank):
        first, second = torch.zeros(width, dtype=torch.float64), torch.zeros(3, dtype=torch.float64)
        groups = [{"params": [first], "lr_decay": 0.1}, {"params": [second], "lr": 0.001}]
        optimizer = GradientPush(groups, 0.01, period=period, topology=irregular(3))
        with ConsensusMonitor(optimizer, tmp_path, every=100):
            for _ in optimizer.job_steps(200, every=1):
                first.grad, second.grad = torch.full_like(first, rank * 3 / width**0.5), torch.eye(3).double()[0] * 4
                optimizer.step()
                dist.barrier()

    run(3, work)
    norms = read_scalars(tmp_path)["optimizer/gradient_norm" + "_estimate" * (width > 5)]
    assert norms == pytest.approx({100: 5, 200: 5}, rel=1e-6 if (period, width) == (1, 5) else 0.05)


@pytest.mark.parametrize("period", [1, "auto"])
@pytest.mark.parametrize("builders", [[0], [1], [0, 2]], ids=str)
@pytest.mark.second_stage
def test_a_monitor_that_some_ranks_lack_says_so_and_holds_nobody_up(builders, period, tmp_path):
    def work(rank):
        model, waits = make_model(), []
        optimizer = GradientPush(model.parameters(), 0.01, period=period, timeout=100)
        with recorded_warnings() as messages:
            for _ in range(3):
                with ConsensusMonitor(optimizer, tmp_path, every=1) if rank in builders else nullcontext():
                    train(model, optimizer, rank, 100)
                    began = time.monotonic()
                waits.append(time.monotonic() - began > 1.5)
                dist.barrier()
        optimizer.synchronize(model)
        assert any("Build it on every rank" in message for message in messages) == (rank in builders)
        assert not any(waits[1:])

    run(3, work, timeout=40)


def test_a_new_monitor_works_after_one_that_the_ranks_left_at_different_steps(tmp_path):
    def work(rank):
        optimizer = GradientPush([torch.zeros(3)], 0.1, delay=3)
        with suppress(KeyboardInterrupt), ConsensusMonitor(optimizer, tmp_path, every=5):
            for _ in range(4 + rank):
                optimizer.step()
            raise KeyboardInterrupt
        optimizer.synchronize()
        with ConsensusMonitor(optimizer, tmp_path, every=5):
            for _ in range(4):
                optimizer.step()

    run(3, work)
    assert list(read_scalars(tmp_path)["consensus/gap"]) == [1, 10]


def test_a_full_disk_or_a_deleted_folder_costs_only_points(tmp_path):
    def work(rank):
        optimizer, usual = GradientPush([torch.zeros(3)], 0.1), resource.getrlimit(resource.RLIMIT_FSIZE)
        with recorded_warnings() as messages, ConsensusMonitor(optimizer, logs := tmp_path / "logs", every=1):
            for step in range(1, 9):
                if step == 3:
                    shutil.rmtree(logs)
                size = sum(path.stat().st_size for path in logs.glob("*")) + 50
                resource.setrlimit(resource.RLIMIT_FSIZE, (size, usual[1]) if step in (5, 6) else usual)
                optimizer.step()
        return messages

    ((message,),) = run(1, work)
    assert "could not write the point of step 5" in message and "too large" in message
    assert list(read_scalars(tmp_path / "logs")["consensus/gap"]) == [3, 4, 7, 8]


def test_a_monitor_for_each_epoch_adds_to_one_file_and_reads_none(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    optimizer = GradientPush([torch.zeros(3)], 0.1)
    for _ in range(5):
        with ConsensusMonitor(optimizer, "~/runs", every=1):
            optimizer.step()
        monkeypatch.setattr(events, "_retract", lambda *_: pytest.fail("it has read the old events"))
    assert len([*(tmp_path / "runs").iterdir()]) == 1
    assert list(read_scalars(tmp_path / "runs")["consensus/gap"]) == [1, 2, 3, 4, 5]
    with pytest.raises(ValueError, match=r"is a URL.*SummaryWriter\(url\)"):
        ConsensusMonitor(optimizer, "s3://bucket/runs")
