"""``period="auto"``: every rank at its own pace."""

import random
import time

import pytest
import torch
import torch.distributed as dist
from churn import Fleet
from problem import (
    assert_same,
    asynchronous,
    flat,
    irregular,
    make_model,
    read_scalars,
    recorded_warnings,
    small_chunks,
    train,
    with_hook,
)
from ranks import die, run
from torch import nn
from torch.optim import lr_scheduler

from torch_gradpush import (
    ConsensusMonitor,
    Elastic,
    GradientPush,
    Simulated,
    load_checkpoint,
    save_checkpoint,
)


def odd_model():
    torch.manual_seed(0)
    tensors = [torch.zeros(30, 20).T, torch.zeros(()), torch.zeros(0, 2), torch.zeros(90, dtype=torch.complex64)]
    return nn.ParameterList([*tensors, torch.zeros(200, dtype=torch.float64)])


@pytest.mark.second_stage
def test_only_descents_and_writes_move_z_bar_on_every_wire_and_through_saves_and_changes(tmp_path):
    modes = [
        {"wrapped": True, "wire_bits": 2, "wire_dtype": torch.bfloat16},
        {"wrapped": True, "wire_bits": 4, "topology": irregular(3), "average": True},
        {"wrapped": False, "wire_bits": 8, "topology": "complete"},
        {"wrapped": False, "wire_dtype": torch.float16, "topology": irregular(3), "on_peer_failure": "continue"},
    ]

    def work(rank):
        small_chunks()
        for index, mode in enumerate(modes):
            chance, model, moved = random.Random(index), odd_model(), 0.0
            model[1].requires_grad_(False)
            optimizer = asynchronous(model.parameters(), **mode)
            optimizer.connect(model)

            def steps(model, optimizer, chance=chance):
                counts = [chance.choice([0, 3, 12]) for _ in range(3)]
                for _ in range(counts[rank]):
                    for param in model.parameters():
                        param.grad = torch.full_like(param, rank + 1) if param.requires_grad else None
                    optimizer.step()
                    time.sleep(0.002 * rank)
                return -0.01 * sum(count * (peer + 1) for peer, count in enumerate(counts)) / 3

            with recorded_warnings() as messages:
                moved += steps(model, optimizer)
                assert optimizer.consensus_gap() < 20
                moved += steps(model, optimizer)
                frozen_at = moved
                model[1].requires_grad_(True)
                moved += steps(model, optimizer)
                save_checkpoint(tmp_path / str(index), model, optimizer)
                steps(model, optimizer)
                if index % 2:
                    optimizer.synchronize()
                    optimizer = asynchronous((model := odd_model()).parameters(), **mode)
                load_checkpoint(tmp_path / str(index), model, optimizer)
                moved += steps(model, optimizer)
                for param in model.parameters():
                    param.data.add_(1 if mode.get("topology", "complete") == "complete" else 0)
                optimizer.synchronize(model)
            assert messages == []
            shift = mode.get("topology", "complete") == "complete"
            for position, param in enumerate(model):
                expected = moved + shift - frozen_at * (position == 1)
                assert_same(param.detach(), torch.full_like(param, expected), 1e-5)
            assert "references" not in optimizer.state_dict()["state"][0]["gradient_push"]

    run(3, work, timeout=90)


def test_no_step_waits_for_a_peer_and_a_common_pause_is_no_fault():
    def work(rank):
        model = make_model()
        optimizer = asynchronous(model.parameters(), False, timeout=1.5)
        forward = with_hook(model, optimizer)
        optimizer.connect(model)
        if rank == 1:
            dist.barrier()  # so the others take their steps while this one takes none
        train(model, optimizer, rank, 30)
        if rank != 1:
            dist.barrier()
        time.sleep(2)
        train(forward, optimizer, rank, 3)
        optimizer.synchronize()
        return flat(model)

    first, *others = run(3, work)
    assert_same(others, [first] * 2, 0)


def test_the_clock_lines_up_schedules_saves_the_monitor_and_the_end(tmp_path):
    def work(rank):
        def start():
            model = make_model()
            optimizer = asynchronous(model.parameters(), True, 0.1, wire_bits=2)
            return model, optimizer, lr_scheduler.ExponentialLR(optimizer, 0.99)

        def loop(model, optimizer, scheduler, total):
            seen = []
            for step in optimizer.job_steps(total, every=50, scheduler=scheduler):
                assert optimizer.param_groups[0]["lr"] == pytest.approx(0.1 * 0.99 ** (step - 1))
                train(model, optimizer, rank, [step])
                seen.append(step)
                time.sleep(0.03 if rank == 2 else 0.003)
                if step % 50 == 0:
                    save_checkpoint(tmp_path / "saved", model, optimizer)
            return seen

        model, optimizer, scheduler = start()
        with ConsensusMonitor(optimizer, tmp_path / "log", every=50):
            first = loop(model, optimizer, scheduler, 120)
        model, optimizer, scheduler = start()
        load_checkpoint(tmp_path / "saved", model, optimizer)
        return first, loop(model, optimizer, scheduler, 110)

    results = run(3, work)
    for first, second in results:
        assert first == sorted(set(first)) and {50, 100} < set(first) and first[-1] == 120
        assert second[0] == 101 and second[-1] == 110
    assert len(results[2][0]) < len(results[0][0]) * 0.7
    scalars = read_scalars(tmp_path / "log")
    assert list(scalars["consensus/gap"]) == [1, 50, 100]
    assert scalars["pace/fastest_steps_per_second"][100] > scalars["pace/slowest_steps_per_second"][100]
    assert scalars["pace/steps_per_crossing"][100] > 1


def test_in_lock_step_the_clock_is_a_plain_range():
    z = torch.zeros(1)
    optimizer = GradientPush([z], 1.0)
    scheduler = lr_scheduler.StepLR(optimizer, 2, 0.5)
    for total, expected in ((3, [1, 2, 3]), (5, [4, 5]), (4, [])):
        seen = []
        for step in optimizer.job_steps(total, scheduler=scheduler):
            z.grad = torch.ones(1)
            optimizer.step()
            seen.append(step)
        assert seen == expected
    assert float(z) == -(1 + 1 + 0.5 + 0.5 + 0.25)
    with pytest.raises(TypeError, match="ReduceLROnPlateau"):
        optimizer.job_steps(9, scheduler=lr_scheduler.ReduceLROnPlateau(optimizer))


def test_unwrapped_a_slow_rank_s_objective_weighs_as_much_as_a_fast_one_s():
    def work(rank):
        z = torch.zeros(1, dtype=torch.float64)
        optimizer = GradientPush([z], 0.5, lr_decay=0.3, period="auto")
        for _ in optimizer.job_steps(500):
            z.grad = z - (3 if rank == 2 else 0)
            optimizer.step()
            time.sleep(0.016 if rank == 2 else 0.003)
        optimizer.synchronize()
        return float(z)

    assert run(3, work)[0] == pytest.approx(1, abs=0.15)  # counting every batch once would give about 0.3


@pytest.mark.parametrize("seed", [0, 1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 12))])
@pytest.mark.one_case_first
def test_survivors_go_on_whether_a_rank_dies_in_a_step_or_while_they_wait_for_it(seed):
    def work(rank):
        small_chunks()
        z = torch.zeros(1000)
        optimizer = asynchronous([z], True, 0.05, wire_bits=2, on_peer_failure="continue")
        with recorded_warnings() as messages:
            for step in optimizer.job_steps(200, every=20):
                z.grad = z - rank
                optimizer.step()
                time.sleep(0.003)
                if rank == seed % 4 and step >= (30 + seed, 40)[seed % 2]:
                    time.sleep(0.3 * (seed % 2))
                    die()
                if step % 20 == 0:
                    optimizer.consensus_gap()
        optimizer.synchronize()
        assert len(messages) == 1 and optimizer.world_size == 3
        return z

    first, *others = run(4, work, without=[seed % 4])
    assert all(torch.equal(first, other) for other in others)
    assert_same(first, torch.full_like(first, (6 - seed % 4) / 3), 0.35)


def test_an_elastic_job_takes_a_newcomer_between_its_saves_and_outlives_its_first_rank(tmp_path):
    def host(target):
        def work(log):
            model = nn.ParameterList([torch.zeros(300)])
            backend = Elastic(f"file://{tmp_path}/store", 2)
            optimizer = asynchronous(model.parameters(), True, 0.05, wire_bits=2, backend=backend)
            log(joined=optimizer.connect(model))
            for step in optimizer.job_steps(10**6, every=25):
                model[0].grad = model[0].detach() - target
                optimizer.step()
                if step % 25 == 0:
                    save_checkpoint(tmp_path / "saved", model, optimizer)
                log(step=step, size=optimizer.world_size, z=model[0].mean().item())
                time.sleep(0.005)

        return fleet.start(work)

    with Fleet(tmp_path) as fleet:
        hosts = [host(0), host(2)]
        fleet.until_together(hosts)
        fleet.until(lambda: hosts[0].last("step") > 30)
        hosts.append(newcomer := host(4))
        fleet.until_together(hosts)
        assert newcomer.last("joined") >= 30
        fleet.until(lambda: newcomer.last("step") > newcomer.last("joined") + 60)
        hosts.pop(0).process.kill()
        fleet.until_together(hosts)
        fleet.until(lambda: all(abs(host.last("z") - 3) < 0.3 for host in hosts))


def test_a_non_finite_gradient_or_weight_is_never_sent():
    def work(rank):
        z = torch.zeros(3)
        optimizer = asynchronous([z], True)
        optimizer.connect(None)
        if rank == 1:
            z.grad = torch.full((3,), torch.nan)
            with pytest.raises(FloatingPointError, match="gradient of parameter 0"):
                optimizer.step()
            z.grad = None
            z[0] = torch.inf
            with pytest.raises(FloatingPointError, match="parameter 0 of group 0"):
                for _ in range(1000):  # a parameter is checked when its chunk is next read
                    optimizer.step()
                    time.sleep(0.02)  # The others would count as stale if they missed many steps.
            z[0] = 3
        optimizer.synchronize()
        return z.tolist()

    assert run(3, work) == [pytest.approx([1, 0, 0], abs=1e-6)] * 3


def test_alone_it_is_its_base_and_states_pass_to_and_from_lock_step():
    ours, theirs = make_model(), make_model()
    for first, period in ((0, "auto"), (3, 1), (6, "auto")):
        state = optimizer.state_dict() if first else None  # noqa: F821
        optimizer = GradientPush.wrap(torch.optim.Adam(ours.parameters()), period=period)
        if state:
            optimizer.load_state_dict(state)
        train(ours, optimizer, 0, range(first, first + 3))
    assert torch.equal(flat(ours), train(theirs, torch.optim.Adam(theirs.parameters()), 0, 9))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"delay": 1}, "delay"),
        ({"backend": Simulated(3)}, "Simulated"),
        ({"params": [{"params": [torch.zeros(3)], "period": 2}]}, "all groups or none"),
        ({"params": [{"params": [torch.zeros(3)], "period": "auto"}], "period": 1}, "all groups or none"),
        ({"period": "Auto"}, 'must be "auto" or'),
    ],
)
def test_what_cannot_go_at_its_own_pace_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        GradientPush(**{"params": [torch.zeros(3)], "lr": 0.1, "period": "auto"} | options)
