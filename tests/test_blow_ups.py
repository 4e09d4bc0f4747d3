"""One rank's blow-up stays its own, under every front end, while weights that grow on all ranks train on."""

import os
import time

import pytest
import torch
from front_ends import AUTO, FRONT_ENDS, GDP, RULE, SITE, WRAP, Job
from problem import assert_same, irregular
from ranks import run

from torch_gradpush import GradientPush, PeerError
from torch_gradpush.synchronous.guard import BaseGuard


def blow_up(job, cause):
    if cause == "write":
        job.net.head.weight.detach().mul_(1e3)
    else:
        job.inputs = job.inputs * 100  # The step is now far too long, and the weights grow 4,000-fold in each.


@pytest.mark.parametrize("cause", ["write", "data"])
@pytest.mark.parametrize("front_end", FRONT_ENDS)
@pytest.mark.one_case_first
def test_the_origin_raises_and_the_others_keep_their_weights(front_end, cause):
    def work(rank):
        job = Job(front_end, rank).start().train(40)
        if rank == 1:
            blow_up(job, cause)
            with pytest.raises(FloatingPointError, match=r"blown up in .* on (rank 1|site )"):
                job.train(300, together=False)
            job.site and job.site.close()
            os._exit(0)
        if front_end == SITE:
            job.train(100, together=False).site.finish()
        else:
            with pytest.raises(PeerError, match="lost rank 1"):
                job.train(10**4, together=False)
        return job.net.head.weight.abs().max().item()

    assert max(run(3, work, without=[1])) < 20


@pytest.mark.parametrize("front_end", FRONT_ENDS)
@pytest.mark.one_case_first
def test_a_jump_on_all_ranks_is_taken_even_if_one_gets_there_late(front_end):
    def work(rank):
        job = Job(front_end, rank).start().train(40)
        job.train(5, lambda: (job.step(), time.sleep(0.05 * (rank == 2))), together=False)
        job.net.head.weight.detach().fill_(1e3)
        job.train(20, together=False).train(300).finish()

    run(3, work)


@pytest.mark.parametrize("front_end", [AUTO, GDP, SITE])
@pytest.mark.one_case_first
def test_a_blow_up_in_the_last_step_does_not_reach_the_common_model(front_end):
    def work(rank):
        job = Job(front_end, rank).start().train()
        if rank == 1:
            blow_up(job, "write")
        if rank == 1 or front_end != SITE:
            with pytest.raises(FloatingPointError, match=r"blown up in .* on (rank 1|site )"):
                job.finish()
        else:
            job.site.finish()
        return job.net.head.weight.abs().max().item()

    assert max(run(3, work)[::2]) < 1.2


@pytest.mark.parametrize("front_end", [RULE, WRAP, AUTO])
@pytest.mark.one_case_first
def test_a_large_optimum_that_only_one_rank_knows_is_reached(front_end):
    def work(rank):
        job = Job(front_end, rank).start()
        weight = job.net.head.weight

        def step():
            weight.grad = (weight.detach() - torch.tensor([1e6, 1, 1])) * torch.eye(3)[rank]
            job.optimizer.step()

        job.train(200, step)
        return weight[0, 0].item()

    assert run(3, work) == pytest.approx([1e6] * 3, rel=0.01)


@pytest.mark.parametrize("on_device", [False, True])
@pytest.mark.one_case_first
def test_the_others_go_on_without_it_and_a_skipped_batch_saves_it(on_device):
    """``on_device`` takes the path of a base optimizer on a GPU, where the host sees an update only one step later."""

    def work(rank):
        BaseGuard.covers = staticmethod(lambda bucket: on_device)
        z, options = torch.zeros(2), {"topology": irregular(4), "on_peer_failure": "continue", "timeout": 20}
        optimizer = (
            GradientPush.wrap(torch.optim.SGD([z], 0.2), **options) if on_device else GradientPush([z], 0.2, **options)
        )
        errors = 0
        for step in range(80):
            z.grad = z - 1 + 1e9 * (step == 20 + rank and rank in (0, 3))
            try:
                optimizer.step()
            except FloatingPointError:
                errors += 1
                if rank == 3:
                    return errors
                optimizer.zero_grad()
                optimizer.step()
        assert_same(z, torch.ones(2), 1e-3)
        return errors

    assert run(4, work) == [1, 0, 0, 1]


def test_a_skipped_step_on_a_device_is_no_jump():
    def work(rank):
        BaseGuard.covers = staticmethod(lambda bucket: True)
        optimizer = GradientPush.wrap(torch.optim.SGD([z := torch.ones(100_000)], 0.1))
        for step in range(10):
            z.grad, optimizer.found_inf = torch.zeros_like(z), torch.tensor((step, rank) == (8, 1))
            optimizer.step()
        return z.mean().item()

    assert run(3, work) == [1, 1, 1]


def test_steady_growth_from_one_rank_s_lr_is_stopped_and_named():
    def work(rank):
        torch.manual_seed(rank)
        optimizer = GradientPush([z := torch.ones(3)], 0.2)
        with pytest.raises(
            FloatingPointError if rank == 1 else PeerError, match=r"(blown up in step \d+ on|lost) rank 1"
        ):
            for step in range(200):
                optimizer.param_groups[0]["lr"] = 5 if rank == 1 and step > 20 else 0.2
                z.grad = z - 1 + 0.1 * torch.randn(3)
                optimizer.step()
        return z.abs().max().item()

    assert max(run(8, work)) < 100
