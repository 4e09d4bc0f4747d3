"""Loads, ranks that stop and ranks that blow up, on real ranks."""

import copy
import pickle
import time

import pytest
import torch
import torch.distributed as dist
from problem import assert_same, asynchronous, recorded_warnings
from ranks import run
from torch import nn

from torch_gradpush import GossipDataParallel


def build(front_end, bits, lr=0.1, **options):
    model = nn.Sequential(nn.Linear(20, 10))
    for param in model.parameters():
        nn.init.zeros_(param)
    if front_end == "module":
        wrapper = GossipDataParallel(model, wire_bits=bits, **options)
        return wrapper, torch.optim.SGD(model.parameters(), lr), wrapper.synchronize
    optimizer = asynchronous(model.parameters(), True, lr, wire_bits=bits, **options)
    optimizer.connect(model if front_end == "connected" else None)
    return model, optimizer, optimizer.synchronize


def steps(model, optimizer, count, gradient=lambda z: 0, pace=0.002):
    """Return the weight matrix after each step."""
    weight, seen = next(model.parameters()), []
    for _ in range(count):
        weight.grad = torch.zeros_like(weight) + gradient(weight.detach())
        optimizer.step()
        seen.append(weight.detach().clone())
        time.sleep(pace)
    return torch.stack(seen)


@pytest.mark.parametrize("delay", [0, 25])
@pytest.mark.one_case_first
def test_loaded_weights_stay_as_they_are_whether_the_ranks_load_at_once_or_not(delay):
    def work(rank):
        for front_end, bits in (("module", 2), ("connected", 8), ("unconnected", None)):
            model, optimizer, _ = build(front_end, bits)
            good = {key: torch.full_like(value, 0.5) for key, value in model.state_dict().items()}
            steps(model, optimizer, 20 + delay * rank, lambda z: 5 * torch.randn_like(z))
            model.load_state_dict(good)
            dist.barrier() if not delay else None
            assert_same(seen := steps(model, optimizer, 25 + delay * (2 - rank)), torch.full_like(seen, 0.5), 0.005)
            dist.barrier()
            # The ranks are mixing again, or each would end at its own optimum.
            assert abs(steps(model, optimizer, 60, lambda z: 0.3 * (z - rank + 0.5))[20:40].mean() - 0.5) < 0.35
            dist.barrier()

    run(3, work)


def test_swapping_weights_in_and_out_changes_nothing_and_a_load_on_one_rank_is_mixed_in_soon():
    def work(rank):
        model, optimizer, synchronize = build("module", 2)
        average = copy.deepcopy(model)
        for _ in range(6):
            seen = steps(model, optimizer, 10, lambda z: rank - 1)
            if rank == 0:
                own = copy.deepcopy(model.state_dict())
                model.load_state_dict(average.state_dict())
                model.load_state_dict(own)
            dist.barrier()
        assert seen.abs().max() < 2  # Alone, the first rank would be at 6.
        synchronize()
        assert_same(next(model.parameters()).detach(), torch.zeros(10, 20), 1e-5)
        if rank == 0:
            model.load_state_dict({key: value + 3 for key, value in model.state_dict().items()})
        for _ in range(17):
            seen = steps(model, optimizer, 10)
            dist.barrier()
        assert_same(seen[-1], torch.ones(10, 20), 0.05)
        assert b"gradpush" not in pickle.dumps(model.module)
        pickle.loads(pickle.dumps(model.module)).load_state_dict(model.module.state_dict())

    run(3, work)


@pytest.mark.parametrize("end", ["exit", "wait in synchronize"])
@pytest.mark.one_case_first
def test_the_last_ranks_stay_connected_when_those_between_them(end):
    def work(rank):
        model, optimizer, synchronize = build("module", 2, topology="ring")
        pair = dist.new_group([0, 3])
        steps(model, optimizer, 5)
        for _ in range((15 if end == "exit" else 45) * (rank in (0, 3))):
            seen = steps(model, optimizer, 10, lambda z: 0.2 * (z - rank / 3), pace=0.008)
            dist.barrier(pair)
        if end != "exit":
            synchronize()
        return float(seen[-1].mean()) if rank in (0, 3) else None

    first, _, _, last, *_ = run(5, work)
    assert abs(first - last) < 0.3


def test_every_rank_names_the_one_whose_weights_grow_steadily():
    def work(rank):
        model, optimizer, _ = build("module", 8, topology="ring")
        with recorded_warnings() as messages:
            for step in range(110):
                steps(model, optimizer, 1, lambda z, step=step: z - 5 if step < 10 else -2 * z * (rank == 2))
                dist.barrier()
        return [message for message in messages if "each step holds" not in message]

    for (message,) in run(5, work):
        assert "blown up on rank 2," in message
