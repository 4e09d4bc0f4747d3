"""The descents and their stepsizes."""

import pytest
import torch
from problem import assert_same, irregular, make_model, outcome, reference, stack, train
from ranks import run

from torch_gradpush import GradientPush


@pytest.mark.parametrize(
    ("options", "decay"), [({}, 0.2 * 0.1 / 4), ({"lr_decay": 1}, 1), ({"strong_convexity": 3}, 0.2 * 3 / 4)]
)
def test_one_process_equals_sgd_under_the_same_schedule(options, decay):
    ours, theirs = make_model(), make_model()
    sgd = torch.optim.SGD(theirs.parameters(), 0.2, weight_decay=0.1)
    schedule = torch.optim.lr_scheduler.LambdaLR(sgd, lambda done: 1 / (1 + decay * done))
    sgd.register_step_post_hook(lambda *_: schedule.step())
    optimizer = GradientPush(ours.parameters(), 0.2, 0.1, **options)
    assert_same(train(ours, optimizer, 0, 30), train(theirs, sgd, 0, 30), 1e-14)
    assert optimizer.param_groups[0]["lr"] == 0.2


@pytest.mark.parametrize("weight_decay", [0, 0.1])
def test_large_tensors_equal_sgd_too(weight_decay):
    ours, theirs = (torch.linspace(-1, 1, 50_000).view(100, -1).T for _ in range(2))
    optimizers = GradientPush([ours], 0.2, weight_decay, lr_decay=0), torch.optim.SGD([theirs], 0.2, 0, 0, weight_decay)
    for step in range(4):
        for param, optimizer in zip((ours, theirs), optimizers):
            param.grad = None if step == 2 else param.cos()
            optimizer.step()
    assert_same(ours, theirs, 1e-6)


def test_a_wrapped_update_is_added_to_x():
    velocity = torch.zeros(5, 26, dtype=torch.float64)
    expected = reference(5, 20, irregular(5), 0, update=lambda z, g: -0.02 * velocity.mul_(0.8).add_(g))

    def work(rank):
        model = make_model()
        optimizer = GradientPush.wrap(
            torch.optim.SGD(model.parameters(), 0.02, 0.8), topology=irregular(5), average=True
        )
        train(model, optimizer, rank, 20)
        return outcome(model, optimizer)

    assert_same(stack(run(5, work)), expected)
