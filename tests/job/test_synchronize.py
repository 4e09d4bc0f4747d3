"""``synchronize()`` and the consensus gap."""

import contextlib
import io

import pytest
import torch
import torch.distributed as dist
from problem import assert_same, batch, irregular, make_model, outcome, stack, train
from ranks import DEVICES, run
from torch import nn

from torch_gradpush import GradientPush, Simulated
from torch_gradpush.job.consensus import progress


@pytest.mark.parametrize("delay", [0, 2])
def test_gap_and_synchronize_use_the_weighted_mean(delay):
    start = torch.randn(4, 6, dtype=torch.float64, generator=torch.Generator().manual_seed(0))

    def work(rank):
        z = start[rank].clone()
        optimizer = GradientPush([z], lr=0, topology=irregular(4), init_sync=False, delay=delay)
        for _ in range(4):
            optimizer.step()
        before, gap = z.clone(), optimizer.consensus_gap()
        optimizer.synchronize()
        assert_same(z, start.mean(0), 1e-14)
        assert optimizer.push_sum_weight(z) == 1 and optimizer.consensus_gap() < 1e-14
        return before, gap

    befores, gaps = zip(*run(4, work))
    assert gaps == pytest.approx([float((torch.stack(befores) - start.mean(0)).norm(dim=1).max())] * 4, abs=1e-12)


@pytest.mark.parametrize("device", DEVICES)
def test_synchronize_gives_one_model_with_the_mean_batch_norm_statistics(device):
    def work(rank):
        model = make_model().append(nn.BatchNorm1d(2).double()).to(device)
        optimizer = GradientPush(model.parameters(), 0.05, topology="ring", delay=2)
        for step in range(6):
            train(model, optimizer, rank, [step])
            dist.all_reduce(torch.ones(3))  # the user's own collective, with shares in flight
            if rank == 0:
                with torch.inference_mode(), optimizer.averaged():
                    model.eval()(batch(0, 0)[0].to(device))
                model.train()
                optimizer.state_dict()
        before = model[3].running_mean.to("cpu", copy=True)
        optimizer.synchronize(model)
        return before, model.cpu().state_dict()

    befores, states = zip(*run(3, work, device=device))
    assert_same(states[1], states[0], 0)
    assert_same(states[2]["3.running_mean"], torch.stack(befores).mean(0))
    assert states[0]["3.num_batches_tracked"] == 6


def test_a_slow_call_shows_its_progress_on_the_first_rank_and_a_quick_one_nothing():
    def work(rank):
        optimizer = GradientPush([torch.full((1000,), float(rank))], 0, init_sync=False)
        shown = []
        for progress._QUIET_SECONDS in (60, 0):
            with contextlib.redirect_stderr(output := io.StringIO()):
                optimizer.synchronize()
            shown.append("synchronize(): 100%" in output.getvalue())
        return shown

    assert run(3, work) == [[False, True], [False, False], [False, False]]


@pytest.mark.parametrize("options", [{"delay": 1}, {"wire_bits": 2}, {"tracking": True}, {"period": "auto"}], ids=str)
def test_averaged_gives_every_rank_the_plain_mean_of_z_hat(options):
    def work(rank):
        model = make_model()
        optimizer = GradientPush(model.parameters(), 0.05, 0.1, topology=irregular(3), **options)
        train(model, optimizer, rank, 9)
        optimizer.consensus_gap()
        z_hat = outcome(model, optimizer)[2]
        optimizer.synchronize(model, averaged=True)
        result = outcome(model, optimizer)
        train(model, optimizer, rank, 3)
        return z_hat, *result

    z_hats, z, y, z_hats_after = stack(run(3, work))
    assert_same(z, z_hats.mean(0).expand_as(z))
    assert torch.equal(z, z[[1, 2, 0]]) and torch.equal(z, z_hats_after) and y.tolist() == [1, 1, 1]


def test_averaged_works_in_a_simulation_and_with_16_bits_and_needs_z_hat():
    z = torch.arange(6.0).view(3, 2).bfloat16()
    optimizer = GradientPush([z], 1, backend=Simulated(3), init_sync=False, period=9)
    for gradient in (0, 3):
        z.grad = torch.full_like(z, gradient)
        optimizer.step()
    optimizer.synchronize(averaged=True)
    assert_same(z.float(), torch.tensor([[0.0, 1]] * 3), 1e-6)  # The mean [2, 3], less two thirds of the last step.
    with pytest.raises(RuntimeError, match="average=True"):
        GradientPush([torch.zeros(1)], 1, average=False).synchronize(averaged=True)
