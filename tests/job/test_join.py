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
        steps = optimizer._node.rule.steps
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
        return optimizer._node.rule.steps

    assert run(4, work) == [1 + 9 + 3] * 4
