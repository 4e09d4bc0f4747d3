"""Ranks with different numbers of batches."""

import pytest
import torch
from problem import assert_same, irregular, loss_of, make_model, train, with_hook
from ranks import run

from torch_gradpush import ConsensusMonitor, GradientPush


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"delay": 3},
        {"period": 2, "topology": "ring"},
        {"tracking": True},
        {"hook": True},
        {"wire_bits": 2, "delay": 1},
    ],
    ids=str,
)
@pytest.mark.one_case_first
def test_join_lets_ranks_take_different_numbers_of_steps(options, tmp_path):
    options = {"topology": irregular(5), **options}
    hook = options.pop("hook", False)
    counts = [[3, 9, 2, 17, 5], [4, 0, 0, 1, 2]]

    def work(rank):
        model = make_model()
        optimizer = GradientPush(model.parameters(), 0.01, timeout=20, **options)
        forward = with_hook(model, optimizer) if hook else model
        ConsensusMonitor(optimizer, tmp_path, every=7)
        for epoch in counts:
            with optimizer.join():
                for step in range(epoch[rank]):
                    optimizer.zero_grad()
                    (0 * loss_of(forward, rank, step) + model[2].bias.sum()).backward()
                    optimizer.step()
        steps = optimizer._node.engine.rule.steps
        optimizer.synchronize()
        return steps, (model[2].bias - make_model()[2].bias).detach()

    steps, moves = zip(*run(5, work))
    assert len(set(steps)) == 1
    if not options.get("tracking"):  # every batch moved the sum of x by lr, and no relay step did
        assert_same(moves[0], torch.full_like(moves[0], -0.01 * sum(map(sum, counts)) / 5))


def test_join_adds_no_collective_to_a_step():
    def work(rank):
        model = make_model()
        optimizer = GradientPush(model.parameters(), 0.01)
        train(model, optimizer, rank, 1)
        optimizer._node.backend._collective = None
        with optimizer.join():
            train(model, optimizer, rank, 3 * rank)
        return optimizer._node.engine.rule.steps

    assert run(4, work) == [1 + 9 + 3] * 4


@pytest.mark.parametrize("delay", [0, 2])
def test_nested_blocks_end_together_whatever_the_order_and_number_of_steps(delay):
    def work(rank):
        critic, actor = (torch.full((2,), value, dtype=torch.float64) for value in (1.0, 100.0))
        first, second = (
            GradientPush([z], 0.1, topology=irregular(3), delay=delay, timeout=20) for z in (actor, critic)
        )
        critic.grad, actor.grad = torch.ones_like(critic), torch.ones_like(actor)
        for batches in ([2, 0, 7], [4, 9, 2]):
            with first.join(), second.join():
                for _ in range(batches[rank]):
                    second.step()
                    second.step()
                    first.step()
        first.synchronize()
        second.synchronize()
        assert [actor[0].item(), critic[0].item()] == pytest.approx([100 - 0.8, 1 - 1.6])

    run(3, work)
