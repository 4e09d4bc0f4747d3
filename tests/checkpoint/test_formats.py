"""What earlier releases stored still opens."""

import pickle
from pathlib import Path

import pytest
import torch
from problem import assert_same, flat, gradients, irregular, make_model, outcome, recorded_warnings, reference, train
from ranks import run
from saving import build, everything

from torch_gradpush import GradientPush, load_checkpoint
from torch_gradpush.topology import CyclePlusRandom, Lossy

FORMAT_1 = Path(__file__).parent.parent / "fixtures" / "format-1"


@pytest.mark.parametrize("name", ["tracking", "wrapped"])
def test_format_1_still_opens(name):
    """The fixtures are 5 steps of ``build(2, **{name: True})``. They are never written again."""
    assert_opens_whole(FORMAT_1 / name, 2, {name: True})


def test_format_2_still_opens():
    assert_opens_whole(FORMAT_1.with_name("format-2"), 3, {"wire_bits": 2, "wrapped": True})


def test_format_3_still_opens():
    """The fixture's first layer is frozen, and its second was unfrozen after 2 of its 5 steps."""
    assert_opens_whole(FORMAT_1.with_name("format-3"), 3, {"wire_bits": 2, "wrapped": True})


def assert_opens_whole(folder, size, options):
    def work(rank):
        model, optimizer = build(size, seed=1, **options)
        assert load_checkpoint(folder, model, optimizer) == {"rank": rank}
        shard = torch.load(next(folder.glob(f"*/rank-{rank}.pt")), weights_only=True)
        for entry in shard["optimizer"]["state"].values():
            entry["gradient_push"].pop("seen", None)  # format 2's samples of the weights, which nothing needs
        assert_same(everything(model, optimizer), (shard["model"], shard["optimizer"]["state"]), 0)
        with recorded_warnings() as messages:
            assert optimizer.connect(model) == 5
            for _ in range(4):
                optimizer.step()
            optimizer.synchronize(model)
        assert messages == []
        return flat(model)

    model, _ = build(1)
    load_checkpoint(folder, model)
    assert_same(run(size, work), [flat(model)] * size)


def test_optimizers_pickled_in_format_1_still_open():
    """The fixtures are the first 5 steps of these two runs."""
    z, optimizer = pickle.loads((FORMAT_1 / "pickles" / "simulated.pickle").read_bytes())
    for step in range(5, 9):
        z.grad = gradients(z, step)
        optimizer.step()
    assert_same(z, reference(4, 9, CyclePlusRandom(3), 0.05, 0.1, delay=1, tracking=True)[0])

    def work(rank):
        stored = pickle.loads((FORMAT_1 / "pickles" / f"rank-{rank}.pickle").read_bytes())
        model = make_model()
        options = {"topology": Lossy(irregular(3), 0.2), "delay": 1, "wire_dtype": torch.bfloat16, "average": True}
        fresh = GradientPush.wrap(torch.optim.Adam(model.parameters(), 0.01), **options)
        train(*stored, rank, range(5, 9))
        train(model, fresh, rank, 9)
        # Format 1 took on the wire's rounding error when it sent a share, a step earlier than now.
        assert_same(outcome(*stored), outcome(model, fresh), 1e-3)

    run(3, work)
