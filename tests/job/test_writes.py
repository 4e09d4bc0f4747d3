"""Weights that the user writes between steps."""

import copy

import pytest
import torch
import torch.distributed as dist
from problem import assert_same, flat, irregular, make_model, train
from ranks import run
from torch.nn.utils import vector_to_parameters

from torch_gradpush import GradientPush, Simulated, load_checkpoint, save_checkpoint

MODES = [
    {},
    {"delay": 1},
    {"delay": 4, "period": 2},
    {"delay": 2, "tracking": True},
    {"delay": 1, "wire_dtype": torch.bfloat16},
    {"wire_bits": 2},
    {"delay": 3, "wire_bits": 2},
]


def load_state_dict(model, best):
    model.load_state_dict(best.state_dict())


def copy_data(model, best):
    for param, value in zip(model.parameters(), best.parameters()):
        param.data.copy_(value)


def replace_data(model, best):
    vector_to_parameters(flat(best), model.parameters())


def test_what_every_rank_loads_is_what_it_then_holds(tmp_path):
    best = make_model(seed=9).bfloat16().double()  # so that the narrow wire carries it exactly

    def work(rank):
        for mode in MODES:
            model = make_model()
            optimizer = GradientPush(model.parameters(), 0.02, topology=irregular(3), **mode)
            for write, then in ((load_state_dict, "synchronize"), (copy_data, "step"), (replace_data, "save")):
                train(model, optimizer, rank, 7)
                write(model, best)
                if then == "synchronize":
                    optimizer.synchronize(model)
                elif then == "save":
                    save_checkpoint(tmp_path, model, optimizer)
                    load_checkpoint(tmp_path, model)
                else:
                    optimizer.zero_grad()
                    for _ in range(10):
                        optimizer.step()
                assert_same(flat(model), flat(best), 1e-14)

    run(3, work)


def test_a_load_counts_amid_edits_and_on_the_rank_that_it_leaves_unchanged():
    def work(rank):
        model = make_model()
        optimizer = GradientPush(model.parameters(), 0.05, topology=irregular(3), delay=2)
        for step in range(12):
            train(model, optimizer, rank, [step])
            for param in model.parameters():
                param.detach().mul_(0.999)
        states = [copy.deepcopy(model.state_dict())]
        dist.broadcast_object_list(states)
        model.load_state_dict(states[0])
        optimizer.synchronize()
        assert_same(model.state_dict(), states[0], 0)

    run(3, work)


def test_swapping_weights_in_and_out_again_changes_nothing():
    def loop(rank, swap):
        model = make_model()
        optimizer = GradientPush(model.parameters(), 0.05, topology=irregular(3), delay=2)
        train(model, optimizer, rank, 5)
        if swap:
            own = copy.deepcopy(model)
            load_state_dict(model, make_model(seed=1))
            load_state_dict(model, own)
        return train(model, optimizer, rank, range(5, 9))

    run(3, lambda rank: assert_same(loop(rank, True), loop(rank, False), 0))


@pytest.mark.parametrize("delay", [1, 4])
@pytest.mark.parametrize("edit", ["clamp", "ball", "noise"])
def test_edits_at_every_step_leave_the_gossip_working(edit, delay):
    """Node i minimises |z - target_i|^2 / 2, so the constrained optimum is the projection of the mean target."""
    generator = torch.Generator().manual_seed(0)
    targets = 2 * torch.randn(4, 8, generator=generator)
    change = {
        "clamp": lambda z: z.clamp(-0.5, 0.5),
        "ball": lambda z: z / z.norm(dim=-1, keepdim=True).clamp(min=1),
        "noise": lambda z: z + 0.01 * torch.randn(z.shape, generator=generator),
    }[edit]
    z = torch.zeros(4, 8)
    optimizer = GradientPush([z], 0.005, backend=Simulated(4), delay=delay)
    for _ in range(1200):
        z.grad = z - targets
        optimizer.step()
        z.copy_(change(z))
    assert_same(z, change(targets.mean(0)).expand(4, 8), 0.3 if edit == "noise" else 0.2)
