"""Non-finite updates."""

import pytest
import torch
from problem import assert_same, irregular, make_model, masses, outcome, train, with_hook
from ranks import run

from torch_gradpush import GradientPush
from torch_gradpush.synchronous.guard import BaseGuard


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


def as_on_a_device():
    BaseGuard.covers = staticmethod(lambda bucket: True)


def test_the_checks_for_a_wrapped_optimizer_on_a_device_change_no_result():
    def loop(rank):
        model = make_model()
        optimizer = GradientPush.wrap(torch.optim.Adam(model.parameters()), topology=irregular(3), delay=1)
        return train(model, optimizer, rank, 7)

    def work(rank):
        expected = loop(rank)
        as_on_a_device()
        assert_same(loop(rank), expected, 1e-14)

    run(3, work)


def test_on_a_device_a_base_s_overflow_is_left_out_and_the_next_step_reports_it():
    def work(rank):
        as_on_a_device()
        z = torch.full((2,), float(rank))
        optimizer = GradientPush.wrap(torch.optim.SGD([z], 10.0), init_sync=False)
        z.grad = torch.full((2,), 3e38 * (rank == 0))
        optimizer.step()
        if rank == 0:
            with pytest.raises(FloatingPointError, match="last update on rank 0 overflowed"):
                optimizer.step()
            z.grad.fill_(torch.nan)
            with pytest.raises(FloatingPointError, match="gradient of parameter 0"):
                optimizer.step()
        z.grad, kept = None, z.clone()
        if rank == 1:
            z.fill_(torch.nan)
            with pytest.raises(FloatingPointError, match="parameter 0 of group 0"):
                optimizer.step()
            z.copy_(kept)
        optimizer.step()
        optimizer.synchronize()
        return z.tolist()

    assert run(3, work) == [pytest.approx([1, 1])] * 3
