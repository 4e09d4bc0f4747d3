"""``total_steps``, and ``local_group`` with ``period="auto"``."""

import time

import pytest
import torch
import torch.distributed as dist
from problem import assert_same, asynchronous, flat, loss_of, make_model, read_scalars, recorded_warnings, with_hook
from ranks import die, run
from trainees import vector

from torch_gradpush import ConsensusMonitor, GossipDataParallel, GradientPush
from torch_gradpush.pairwise.driver import progress


def test_a_fast_rank_waits_for_a_slow_one_and_the_monitor_names_that(tmp_path):
    def work(rank):
        model = GossipDataParallel(vector(), total_steps=(120, 40, 40)[rank])
        optimizer = torch.optim.SGD(model.parameters(), 0.04)
        with ConsensusMonitor(model, tmp_path, every=20):
            for _ in range((120, 40, 40)[rank]):
                optimizer.step()
                time.sleep(0.04 * (rank == 1))
            return time.monotonic()

    ends = run(3, work)
    assert max(ends) - min(ends) < 0.8 and 1 in read_scalars(tmp_path)["pace/waited_for_rank"].values()


@pytest.mark.second_stage
def test_a_rank_that_ends_far_ahead_warns_once():
    def work(rank):
        optimizer = asynchronous([torch.zeros(10)], True)
        with recorded_warnings() as messages:
            for _ in range(35 if rank else 500):
                optimizer.step()
                time.sleep(0.1 if rank else 0.005)
            optimizer.synchronize()
            optimizer.synchronize()
        return sum("total_steps=" in message and "job_steps" in message for message in messages)

    assert run(3, work) == [1, 0, 0]


def test_nobody_waits_for_ever_for_a_rank_that_skips_steps_is_in_a_collective_or_dies():
    def work(rank):
        progress.PATIENCE_SECONDS = 0.3
        z = torch.full((10,), float(rank))
        optimizer = asynchronous([z], True, total_steps=100, on_peer_failure="continue", init_sync=False)
        for step in range(100):
            z.grad = torch.zeros(10)
            if rank != 1 or not 10 < step < 40:
                optimizer.step()
            if step == 50:
                dist.barrier()
            if step == 70 and rank == 2:
                die()
            time.sleep(0.002)
        return z

    assert_same(torch.stack(run(4, work, without=[2])), torch.full((3, 10), 1.5), 0.1)


def test_total_steps_is_checked():
    with pytest.raises(ValueError, match='needs period="auto"'):
        GradientPush([torch.zeros(1)], 0.1, total_steps=5)
    with pytest.raises(ValueError, match="total_steps"):
        GradientPush([torch.zeros(1)], 0.1, period="auto", total_steps=0)


@pytest.mark.parametrize("tracking", [False, True])
@pytest.mark.one_case_first
def test_a_local_group_s_replicas_stay_equal_and_take_the_same_job_steps(tracking):
    def work(rank):
        host = [dist.new_group(ranks) for ranks in ([0, 1], [2, 3], [4, 5])][rank // 2]
        across = [dist.new_group(ranks) for ranks in ([0, 2, 4], [1, 3, 5])][rank % 2]
        model, history = make_model(), []
        base = torch.optim.SGD(model.parameters(), 0.02)
        optimizer = GradientPush.wrap(base, process_group=across, period="auto", wire_bits=2, tracking=tracking)
        wrapped = with_hook(model, optimizer, local_group=host)
        for step in optimizer.job_steps(100):
            optimizer.zero_grad()
            loss_of(wrapped, rank, 0).backward()
            optimizer.step()
            history.append((step, flat(model).tolist()))
            time.sleep(0.003 if rank < 4 else 0.03)
        before = flat(model)
        optimizer.synchronize(model)
        return history, before, flat(model)

    histories, befores, finals = zip(*run(6, work))
    assert histories[::2] == histories[1::2] and len(histories[4]) < len(histories[0])
    assert_same(finals, (finals[0],) * 6, 0)
    assert_same(finals[0], torch.stack(befores).mean(0), 1e-6)
    assert (befores[0] - befores[4]).norm() < (befores[0] - flat(make_model())).norm() / 2
