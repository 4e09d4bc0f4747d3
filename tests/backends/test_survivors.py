"""Going on without ranks that have died."""

import itertools
import time

import pytest
import torch
import torch.distributed as dist
from problem import assert_same, flat, irregular, loss_of, make_model, read_scalars, recorded_warnings, train, with_hook
from ranks import die, die_mid_message, run

from torch_gradpush import (
    ConsensusMonitor,
    GradientPush,
    load_checkpoint,
    save_checkpoint,
)
from torch_gradpush.backends.gloo.connections import connections


@pytest.mark.parametrize(
    "options",
    [
        {"topology": "ring"},
        pytest.param({"topology": irregular(6), "tracking": True}, marks=pytest.mark.slow),
        pytest.param({"topology": "random", "delay": 2}, marks=pytest.mark.slow),
    ],
    ids=["ring", "schedule-tracking", "random-delay"],
)
@pytest.mark.second_stage
def test_survivors_converge_to_their_own_optimum(options, tmp_path):
    """Rank 0 dies between steps and rank 3 in the middle of a message. Rank i minimises (z - i)^2 / 2."""

    def work(rank):
        model = torch.nn.ParameterList([torch.zeros(2, dtype=torch.float64)])
        ballast = torch.nn.Parameter(torch.ones(1 << 22))
        model.append(ballast)
        groups = [{"params": [model[0]]}, {"params": [ballast], "period": 60}]
        decay = 0 if options.get("tracking") else 0.04
        optimizer = GradientPush(
            groups, 0.1, lr_decay=decay, on_peer_failure="continue", timeout=30, average=False, **options
        )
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
        weight = sum(float(share.weight) for share in optimizer._node.engine.rule.buckets[0].push_sum.shares())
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
@pytest.mark.one_case_first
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
        send, count = connections.Connections.send, itertools.count()
        connections.Connections.send = lambda *args: die() if next(count) == budgets.get(rank) else send(*args)
        for step in range(120):
            optimizer.zero_grad()
            loss_of(forward, rank, step).backward()
            optimizer.step()
            if step % 20 == 10:
                assert optimizer.consensus_gap() < 5
        weight = sum(float(share.weight) for share in optimizer._node.engine.rule.buckets[0].push_sum.shares())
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
