"""Weights that the user writes between steps."""

import copy

import pytest
import torch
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


@pytest.mark.second_stage
def test_what_every_rank_loads_is_the_consensus_from_then_on(tmp_path):
    best = make_model(seed=9)

    def work(rank):
        for mode in MODES:
            model = make_model()
            optimizer = GradientPush(model.parameters(), 0.02, topology=irregular(3), **mode)
            for write, then in ((load_state_dict, "nothing"), (copy_data, "step"), (replace_data, "save")):
                train(model, optimizer, rank, 7)
                write(model, best)
                optimizer.zero_grad()
                for _ in range(10 * (then == "step")):
                    optimizer.step()
                if then == "save":
                    save_checkpoint(tmp_path, model, optimizer)
                    load_checkpoint(tmp_path, model)
                else:
                    optimizer.synchronize(model)
                assert_same(flat(model), flat(best), 1e-14)

    run(3, work)


def test_a_mask_and_a_decay_at_every_step_have_their_full_effect():
    mask = torch.arange(200) % 2

    def work(rank):
        for mode in MODES:
            masked, decayed = torch.ones(200, dtype=torch.float64), torch.ones(3, dtype=torch.float64)
            optimizer = GradientPush([masked, decayed], 0.02, topology=irregular(3), **mode)
            for step in range(11):
                masked.grad = torch.arange(200).mul(rank + step).sin().double()
                optimizer.step()
                masked.mul_(mask)
                decayed.mul_(0.9)
            optimizer.synchronize()
            assert torch.equal(masked != 0, mask.bool())
            if not mode.keys() & {"wire_bits", "wire_dtype"} and mode.get("delay", 0) < 2:
                assert_same(decayed, torch.full_like(decayed, 0.9**11))

    run(3, work)


@pytest.mark.parametrize("graph", ["exponential", irregular(5)])
@pytest.mark.parametrize("steps_before", [0, 30])
@pytest.mark.parametrize("delay", [0, 1, 3])
@pytest.mark.one_case_first
def test_after_a_large_load_the_coded_wire_stays_with_the_exact_one_and_soon_codes_again(delay, steps_before, graph):
    def loop(**options):
        generator = torch.Generator().manual_seed(0)
        z, loaded = torch.randn(2, 1, 1000, generator=generator).repeat(1, 5, 1)
        optimizer = GradientPush([z], 1e-3, backend=Simulated(5), delay=delay, topology=graph, **options)
        optimizer.connect(None)
        history, sizes = [], []
        for step in range(steps_before + 100):
            if step == steps_before:
                z.copy_(loaded)
            z.grad = torch.randn(5, 1000, generator=generator)
            optimizer.step()
            history.append(z.clone())
            sizes.append(optimizer._node.engine.bytes_sent)
        return (torch.stack(history) - loaded)[steps_before:], sizes[-1] - sizes[-41]

    (exact, exact_bytes), (coded, quantized_bytes) = loop(), loop(wire_bits=2)
    # Coding the jump itself would err by 0.3 or so. On an irregular graph, the rounds in flight shake both wires.
    worst_error, shaken = (apart.square().mean(2).sqrt().max() for apart in (coded - exact, exact))
    assert worst_error < 0.003 + 0.15 * shaken
    assert shaken < 0.01 or (delay and graph != "exponential")
    assert exact_bytes > 13 * quantized_bytes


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
@pytest.mark.one_case_first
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
