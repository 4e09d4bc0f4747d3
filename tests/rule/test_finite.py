"""Non-finite updates."""

import pytest
import torch
from problem import assert_same, make_model, masses, outcome, train, with_hook
from ranks import run

from torch_gradpush import GradientPush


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
