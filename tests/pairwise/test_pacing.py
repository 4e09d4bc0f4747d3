"""``total_steps``, and ``local_group`` with ``period="auto"``."""

import time
from functools import partial

import pytest
import torch
import torch.distributed as dist
from problem import assert_same, asynchronous, flat, loss_of, make_model, read_scalars, recorded_warnings, with_hook
from ranks import die, run
from trainees import Trainee, free_address, side_by_side, steps, vector

from torch_gradpush import ConsensusMonitor, GossipDataParallel, GradientPush
from torch_gradpush.pairwise.driver import pacing
from torch_gradpush.site.member import Member
from torch_gradpush.site.table import Table, as_lines


@pytest.mark.parametrize(("tracking", "optimum"), [(False, (3 + 9) / 5), (True, (3 + 9) / 3)])
def test_data_weighs_by_its_steps_without_tracking_and_equally_with_it_whatever_the_speeds(tracking, optimum, tmp_path):
    totals, targets = (900, 300, 300), (0, 3, 9)

    def work(rank):
        model = GossipDataParallel(vector(width=100), total_steps=totals[rank], tracking=tracking)
        optimizer, (z,), late = torch.optim.SGD(model.parameters(), 0.04), model.parameters(), []
        with ConsensusMonitor(model, tmp_path, every=100):
            for step in range(totals[rank]):
                z.grad = z.detach() - targets[rank]
                optimizer.step()
                time.sleep(0.012 * (rank == 1))
                if 0.7 < step / totals[rank] < 0.95:
                    late.append(z.mean().item())
            ended_at = time.monotonic()
        return sum(late) / len(late), ended_at

    values, ends = zip(*run(3, work))
    # Without tracking, each rank also leans towards its own data, and most so the one with the most steps.
    assert sum(values) / 3 == pytest.approx(optimum, abs=0.15 if tracking else 0.5) and max(ends) - min(ends) < 1
    assert 1 in read_scalars(tmp_path)["pace/waited_for_rank"].values()


def test_nobody_waits_for_ever_for_a_rank_that_skips_steps_is_in_a_collective_or_dies():
    def work(rank):
        pacing._PATIENCE_SECONDS = 0.3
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


@pytest.mark.filterwarnings("ignore:this host joined late")
def test_a_late_site_is_paced_from_where_the_job_is_and_the_status_says_who_is_waited_for():
    address, lines = free_address(), set()
    hub = Trainee(listen=address, name="fast", total_steps=200)
    for _ in range(100):
        hub.step()
    late, taken = Trainee(peers=[address], name="slow", total_steps=200), []

    def fast():
        for _ in range(100):
            hub.step()
            time.sleep(0.001)
            lines.update(as_lines(hub.site.status()))
        return len(taken)

    def slow():
        for _ in range(120):
            taken.append(late.step())
            time.sleep(0.01)

    time.sleep(0.3)
    assert 80 < side_by_side(fast, slow)[0] < 115 and any(line.endswith("waiting for slow") for line in lines)


def test_a_latecomer_knows_where_the_job_is_even_if_the_weights_come_before_the_table(monkeypatch):
    address = free_address()
    hub = Trainee(listen=address, total_steps=100)
    steps([hub], 50)
    opens_at, take = time.monotonic() + 0.5, Table.take
    monkeypatch.setattr(Table, "take", lambda table, rows: time.monotonic() > opens_at and take(table, rows))
    late = Trainee(peers=[address], total_steps=100)
    assert late.site._steps._member._pacer.published.fraction == pytest.approx(0.5, abs=0.02)


@pytest.mark.parametrize("start", [0, 90])
def test_a_listener_that_restarts_is_paced_from_where_the_job_is_and_holds_nobody_back(start):
    address = free_address()
    hub = Trainee(listen=address, total_steps=200)
    others = [Trainee(peers=[address], total_steps=200) for _ in range(2)]
    hub.site.close()
    steps(others, 100)
    hub = Trainee(listen=address, total_steps=200, start=start)
    member = hub.site._steps._member
    while member.step < 100 or member._is_yet_to_pace:
        member._tend()
        time.sleep(0.01)
    assert member._pacer.published.fraction == pytest.approx(0.5, abs=0.02)


def test_sites_that_wait_for_each_other_are_paced_from_the_start_even_if_one_is_slow_to_leave_its_constructor(
    monkeypatch,
):
    address, set_state, taken = free_address(), Member._set_state, []

    def slow_start(member, state):
        time.sleep(0.5 * (member._name == "slow"))
        set_state(member, state)

    def train(name, **place):
        trainee = Trainee(name=name, min_sites=3, total_steps=100, **place)
        for _ in range(100):
            steps([trainee], 1)
            taken.append(name)

    monkeypatch.setattr(Member, "_set_state", slow_start)
    dialling = (partial(train, name, peers=[address]) for name in ("other", "slow"))
    side_by_side(partial(train, "hub", listen=address), *dialling)
    assert taken[: taken.index("slow")].count("hub") < 50


@pytest.mark.parametrize(("joins_at", "takes", "warnings"), [(0.0, 150, 0), (0.5, 50, 0), (0.5, 100, 1)])
def test_a_latecomer_warns_once_if_it_outlasts_the_job(joins_at, takes, warnings):
    pacer = pacing.Pacer(100)
    pacer.join({1: pacing.LoopFraction(joins_at, 0.1)})
    with recorded_warnings() as messages:
        for _ in range(takes):
            pacer.note_step(0.1)
    assert sum("joined late" in message for message in messages) == warnings


@pytest.mark.parametrize("total_steps", [None, 60])
def test_a_rank_that_ends_far_ahead_warns_once_unless_it_is_paced(total_steps):
    def work(rank):
        pacing._WORTH_A_WARNING_SECONDS = 0.3
        optimizer = asynchronous([z := torch.zeros(10)], True, total_steps=total_steps)
        with recorded_warnings() as messages:
            for _ in range(60):
                z.grad = torch.ones(10)
                optimizer.step()
                time.sleep(0.02 if rank else 0.003)
            optimizer.synchronize()
            optimizer.synchronize()
        return sum("total_steps=" in message and "job_steps" in message for message in messages)

    assert run(3, work) == [int(not total_steps), 0, 0]


def test_total_steps_is_checked():
    with pytest.raises(ValueError, match='needs period="auto"'):
        GradientPush([torch.zeros(1)], 0.1, total_steps=5)
    with pytest.raises(ValueError, match="total_steps"):
        GradientPush([torch.zeros(1)], 0.1, period="auto", total_steps=0)


@pytest.mark.parametrize("tracking", [False, True])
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
