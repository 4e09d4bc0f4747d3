"""What earlier releases stored still opens."""

import pickle
import shutil
from pathlib import Path

import pytest
import torch
from problem import assert_same, gradients, irregular, make_model, outcome, reference, train
from ranks import run
from saving import build

from torch_gradpush import GradientPush, load_checkpoint
from torch_gradpush.topology import CyclePlusRandom, Lossy

FORMAT_1 = Path(__file__).parent.parent / "fixtures" / "format-1"


@pytest.mark.parametrize("name", ["tracking", "wrapped"])
def test_format_1_still_opens(name, tmp_path):
    """The fixtures are 5 steps of ``build(2, **{name: True})``. They are never written again."""
    shutil.copytree(FORMAT_1 / name, tmp_path / name)

    def work(rank):
        stored, fresh = build(2, seed=1, **{name: True}), build(2, **{name: True})
        assert load_checkpoint(tmp_path / name, *stored) == {"rank": rank}
        train(*stored, rank, range(5, 9))
        train(*fresh, rank, 9)
        assert_same(outcome(*stored), outcome(*fresh), 1e-7)

    run(2, work)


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
        assert_same(outcome(*stored), outcome(model, fresh), 1e-7)

    run(3, work)
