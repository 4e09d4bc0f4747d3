"""Ranks that disagree, die, freeze or leave."""

import gc
import itertools
import os
import signal
import threading
import time

import pytest
import torch
import torch.distributed as dist
from problem import (
    assert_same,
    flat,
    irregular,
    loss_of,
    make_model,
    masses,
    outcome,
    recorded_warnings,
    train,
    with_hook,
)
from ranks import Ranks, run
from test_monitor import read_scalars

from torch_gradpush import ConsensusMonitor, GradientPush, PeerError, load_checkpoint, save_checkpoint
from torch_gradpush.backends import links
from torch_gradpush.topology import RandomPeers, Schedule


def die(signal_number=signal.SIGKILL):
    os.kill(os.getpid(), signal_number)


def test_ranks_that_disagree_all_name_the_rank_and_the_difference():
    ring = [(0, 1), (1, 2), (2, 0)]
    cases = [
        ({"params": [torch.zeros(4)]}, r"parameter 0 of group 0 is shape \(4,\).* on rank 1 but shape \(3,\)"),
        ({"params": [torch.zeros(3).double()]}, "torch.float64.* on rank 1"),
        ({"params": [torch.zeros(3), torch.zeros(1)]}, r"number of parameters .* \[2\] on rank 1"),
        ({"topology": RandomPeers(seed=1)}, r"seed=1\) on rank 1"),
        ({"topology": Schedule([ring])}, "Schedule.* on rank 1"),
        ({"delay": 1}, "delay is 1 on rank 1 but 0 on rank 0"),
        ({"period": 2}, "period of group 0 is 2 on rank 1"),
        ({"lr": 0.2}, "lr of group 0 is 0.2 on rank 1"),
        ({"wire_dtype": torch.float16}, "wire_dtype is torch.float16 on rank 1"),
        ({"on_peer_failure": "continue"}, "on_peer_failure is continue on rank 1"),
    ]

    def work(rank):
        usual = {"params": [torch.zeros(3)], "lr": 0.1, "topology": RandomPeers(), "timeout": 10}
        for change, message in cases:
            with pytest.raises(ValueError, match=message):
                GradientPush(**usual | (change if rank == 1 else {})).step()
        optimizer = GradientPush(**usual)
        fresh = optimizer.state_dict()
        optimizer.step()
        optimizer.load_state_dict(fresh if rank == 0 else optimizer.state_dict())
        with pytest.raises(ValueError, match="the step is 0 on rank 0 but 1 on rank 1"):
            optimizer.step()
        with pytest.raises(ValueError, match="nodes 2 are cut off"):
            GradientPush(**usual | {"topology": Schedule([[(0, 1), (1, 0), (2, 0)]])}).step()

    run(3, work)


@pytest.mark.parametrize("mode", ["plain", "hook", "wrapped", "tracking", "delay"])
def test_a_non_finite_update_is_named_changes_nothing_and_does_not_spread(mode):
    def loop(rank, poison):
        model = make_model()
        optimizer = GradientPush(
            model.named_parameters(), 0.05, tracking=mode == "tracking", delay=int(mode == "delay")
        )
        if mode == "wrapped":
            optimizer = GradientPush.wrap(torch.optim.Adam(model.named_parameters()), average=True)
        forward = with_hook(model, optimizer) if mode == "hook" else model
        train(forward, optimizer, rank, 3)
        if rank == 1:
            if poison:
                handle = model[2].bias.register_hook(lambda gradient: gradient * float("nan"))
                with pytest.raises(FloatingPointError, match=r"parameter '2.bias' .* on rank 1 at step 4"):
                    train(forward, optimizer, rank, [3])
                handle.remove()
            optimizer.zero_grad()
            optimizer.step()
        train(forward, optimizer, rank, range(3 + (rank == 1), 7))
        return outcome(model, optimizer)

    run(3, lambda rank: assert_same(loop(rank, True), loop(rank, False), 0))


@pytest.mark.parametrize("delay", [0, 1])
def test_an_overflow_from_a_finite_gradient_is_not_sent_and_the_step_can_be_taken_again(delay):
    def work(rank):
        good, bad = torch.zeros(2), torch.zeros(2)
        optimizer = GradientPush([{"params": [good]}, {"params": [bad]}], 10.0, delay=delay)
        if rank == 0:
            bad.grad = torch.full((2,), 3e38)
            with pytest.raises(FloatingPointError, match="update of parameter 0 of group 1"):
                optimizer.step()
            bad.grad = None
        for _ in range(3):
            optimizer.step()
        return bad.tolist(), [float(masses(optimizer, param, key)[1]) for key, param in enumerate((good, bad))]

    assert run(2, work) == [([0, 0], [1, 1])] * 2


def failure_of(misbehave, size=4, timeout=30, **options):
    """Rank 1 misbehaves after five steps. Returns the other ranks' messages."""

    def work(rank):
        model = make_model()
        optimizer = GradientPush(model.parameters(), 0.05, topology="ring", timeout=timeout, **options)
        train(model, optimizer, rank, 5)
        dist.barrier()
        if rank == 1:
            return misbehave(optimizer)
        with pytest.raises(PeerError) as caught:
            train(model, optimizer, rank, 1000)
        assert caught.value.peer == 1 and caught.value.step >= 5 and f"step {caught.value.step}" in str(caught.value)
        assert flat(model).isfinite().all()
        assert optimizer.state_dict()["param_groups"][0]["gradient_push"]["step"] == caught.value.step - 1
        with pytest.raises(PeerError):
            optimizer.step()
        assert threading.active_count() == 1
        return str(caught.value)

    return run(size, work, timeout=25, without=[1])


@pytest.mark.parametrize("delay", [0, 2])
def test_every_rank_names_a_killed_peer_long_before_the_timeout(delay):
    assert all("probably been killed" in message for message in failure_of(lambda _: die(), size=5, delay=delay))


def test_a_peer_killed_in_the_middle_of_a_message_is_noticed_long_before_the_timeout():
    def work(rank):
        optimizer = GradientPush([torch.zeros(1 << 23)], 0.1)
        optimizer.step()
        if rank == 1:
            die_mid_message()
        with pytest.raises(PeerError, match=r"lost rank 1.*killed"):
            optimizer.step()

    run(2, work, timeout=20, without=[1])


@pytest.mark.parametrize("mode", ["raise", "continue"])
def test_every_rank_names_a_frozen_peer(mode):
    messages = failure_of(lambda _: die(signal.SIGSTOP), timeout=3, on_peer_failure=mode)
    assert all("not answered for 3 s" in message for message in messages)


def test_a_peer_that_finishes_early_is_named_with_join():
    assert all("finished after 5 steps" in message and "join()" in message for message in failure_of(lambda _: None))


def test_a_peer_in_another_call_is_named():
    messages = failure_of(lambda optimizer: optimizer.synchronize(), timeout=3)
    assert all("out of step, waiting in synchronize()" in message and "join()" in message for message in messages)


def test_a_peer_s_exception_is_passed_on():
    assert all("ZeroDivisionError" in message for message in failure_of(lambda _: 1 / 0))


def test_after_a_failure_a_rank_saves_itself_and_a_new_job_starts_from_that(tmp_path):
    def fail(rank):
        model = make_model()
        optimizer = GradientPush(model.parameters(), 0.05, delay=2)
        train(model, optimizer, rank, 4)
        save_checkpoint(tmp_path, model, optimizer)
        train(model, optimizer, rank, 4)
        if rank == 1:
            die()
        with pytest.raises(PeerError):
            train(model, optimizer, rank, 100)
        with pytest.warns(UserWarning, match=f"rescued-rank-{rank}"):
            save_checkpoint(tmp_path, model, optimizer, extra="rescued")
        return flat(model)

    last = run(3, fail, without=[1])[1]

    def resume(rank):
        model = make_model(seed=1)
        optimizer = GradientPush(model.parameters(), 0.05, delay=2)
        assert load_checkpoint(tmp_path, model, optimizer) is None
        assert load_checkpoint(tmp_path / "rescued-rank-2", model, optimizer) == "rescued"
        assert_same(flat(model), last, 0.1)
        train(model, optimizer, rank, 3)
        return float(masses(optimizer, model[0].weight)[1])

    assert sum(run(2, resume)) == pytest.approx(2)


def test_the_group_is_found_at_the_first_use_and_never_missed_in_silence(tmp_path):
    def work(rank):
        dist.destroy_process_group()
        built, used = (GradientPush([torch.tensor([float(rank)])], 0, init_sync=False) for _ in range(2))
        used.step()
        dist.init_process_group("gloo", f"file://{tmp_path}/store", rank=rank, world_size=2)
        assert built.consensus_gap() == 0.5
        with pytest.raises(RuntimeError, match="before init_process_group"):
            used.step()

    run(2, work)


def test_a_rank_that_never_starts_is_named():
    def work(rank):
        if rank != 1:
            with pytest.raises(PeerError, match="for rank 1 to make its first call"):
                GradientPush([torch.zeros(1)], 0.1, timeout=2).step()
        dist.barrier()

    run(3, work)


def test_ctrl_c_interrupts_a_wait():
    def work(rank):
        optimizer = GradientPush([torch.zeros(1)], 0.1, delay=1)
        optimizer.step()
        dist.barrier()
        if rank == 1:
            die(signal.SIGSTOP)
        threading.Timer(1, die, [signal.SIGINT]).start()
        while True:
            optimizer.step()

    with Ranks(2, work) as ranks:
        ranks.processes[0].join(20)
        assert ranks.processes[0].exitcode == 1


def test_leaving_delivers_the_shares_in_flight_to_a_slower_peer():
    def work(rank):
        z = torch.full((100_000,), float(rank))
        optimizer = GradientPush([z], 0, delay=2, init_sync=False)
        optimizer.step()
        time.sleep(3 * rank)
        optimizer.step()
        if rank == 1:
            return len(optimizer.state_dict()["state"][0]["gradient_push"]["in_flight"])

    assert run(2, work) == [None, 2]


def test_a_dropped_optimizer_leaves_no_thread():
    def work(rank):
        GradientPush([torch.zeros(1)], 0.1, delay=1).step()
        gc.collect()
        for thread in set(threading.enumerate()) - {threading.current_thread()}:
            thread.join(20)
        return threading.active_count()

    assert run(2, work) == [1, 1]


def die_mid_message():
    """Die just after the next share has begun to leave: it is far larger than the sockets' buffers."""
    send = links.Links.send

    def send_and_die(self, tensor, peer, tag):
        if tensor.nbytes > 1 << 20:
            time.sleep(0.3)  # the peer has now asked for it
            threading.Timer(0.001, die).start()
        return send(self, tensor, peer, tag)

    links.Links.send = send_and_die


@pytest.mark.parametrize(
    "options",
    [{"topology": "ring"}, {"topology": irregular(6), "tracking": True}, {"topology": "random", "delay": 2}],
    ids=["ring", "schedule-tracking", "random-delay"],
)
def test_survivors_converge_to_their_own_optimum(options, tmp_path):
    """Rank 0 dies between steps and rank 3 in the middle of a message. Rank i minimises (z - i)^2 / 2."""

    def work(rank):
        model = torch.nn.ParameterList([torch.zeros(2, dtype=torch.float64)])
        ballast = torch.nn.Parameter(torch.ones(1 << 22))
        model.append(ballast)
        groups = [{"params": [model[0]]}, {"params": [ballast], "period": 60}]
        decay = 0 if options.get("tracking") else 0.04
        optimizer = GradientPush(groups, 0.1, lr_decay=decay, on_peer_failure="continue", timeout=30, **options)
        with recorded_warnings() as messages, ConsensusMonitor(optimizer, tmp_path / "log"):
            for step in range(1, 301):
                if (rank, step) == (0, 20):
                    die()
                if (rank, step) == (3, 60):
                    die_mid_message()
                model[0].grad = model[0].detach() - rank
                optimizer.step()
                assert model[0].abs().max() < 8
        assert [message[:6] for message in messages] == ["rank 0", "rank 3"]
        assert torch.equal(ballast, torch.ones_like(ballast))
        weight = sum(float(share.weight) for share in optimizer._node.bundles[0].push_sum.shares())
        save_checkpoint(tmp_path / "saved", model, optimizer)
        optimizer.synchronize()
        return model[0].detach(), weight

    values, weights = zip(*run(6, work, timeout=90, without=[0, 3]))
    assert sum(weights) == pytest.approx(4)
    assert_same(values[0], torch.full_like(values[0], (1 + 2 + 4 + 5) / 4), 1e-6 if options.get("tracking") else 0.03)
    assert max(read_scalars(tmp_path / "log")["consensus/gap_estimate"]) == 300
    model = torch.nn.ParameterList([torch.zeros(2, dtype=torch.float64), torch.zeros(1 << 22)])
    load_checkpoint(tmp_path / "saved", model)
    assert_same(model[0].detach(), values[0])


@pytest.mark.parametrize("seed", [0, 1, 2, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(3, 24))])
def test_survivors_agree_wherever_the_deaths_fall(seed):
    """Two ranks die after a random number of messages: in a step, a collective, or the meeting about the other."""
    random = torch.Generator().manual_seed(seed)
    victims = torch.randperm(6, generator=random)[:2].tolist()
    first = int(torch.randint(5, 80, (), generator=random))
    budgets = dict(zip(victims, (first, first + int(torch.randint(0, 30, (), generator=random)))))

    def work(rank):
        model = make_model()
        optimizer = GradientPush(model.parameters(), 0.05, on_peer_failure="continue", timeout=30, delay=seed % 3)
        forward = with_hook(model, optimizer)
        train(forward, optimizer, rank, 3)
        dist.barrier()
        send, count = links.Links.send, itertools.count()
        links.Links.send = lambda *args: die() if next(count) == budgets.get(rank) else send(*args)
        for step in range(120):
            optimizer.zero_grad()
            loss_of(forward, rank, step).backward()
            optimizer.step()
            if step % 20 == 10:
                assert optimizer.consensus_gap() < 5
        weight = sum(float(share.weight) for share in optimizer._node.bundles[0].push_sum.shares())
        optimizer.synchronize()
        return flat(model), weight

    values, weights = zip(*run(6, work, without=victims))
    assert sum(weights) == pytest.approx(4) and all(torch.equal(value, values[0]) for value in values)


def test_a_share_that_could_not_be_sent_is_kept():
    def work(rank):
        z = torch.tensor([1.0 + rank])
        optimizer = GradientPush([z], 0, on_peer_failure="continue", init_sync=False)
        optimizer.consensus_gap()
        if rank == 1:
            die()
        time.sleep(0.5)
        optimizer.step()
        state = float(z), float(optimizer.push_sum_weight(z))
        for _ in range(5):  # the last rank standing carries on
            optimizer.step()
        return state, optimizer.consensus_gap()

    assert run(2, work, without=[1]) == [((1.0, 1.0), 0.0)]
