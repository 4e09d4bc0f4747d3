"""What users do, in seeded random order and under random options, against a plain model of what should result.

The plain model is one vector for each parameter: the mean ``z_bar``. A step moves it by the mean gradient, a load sets
it, and a checkpoint brings it back. Nothing else may change it.
"""

import copy
import random

import pytest
import torch
from problem import assert_same, irregular, recorded_warnings
from ranks import run
from torch import nn

from torch_gradpush import GradientPush, load_checkpoint, save_checkpoint

RANKS, LR = 3, 0.01


class Session:
    """Every rank draws the same choices."""

    def __init__(self, rank, seed, folder):
        self.rank, self.chance, self.folder = rank, random.Random(seed), folder
        choices = {
            "topology": ["exponential", irregular(RANKS), "complete"],
            "delay": [0, 1, 3],
            "period": [1, 1, 2],
            "wire_dtype": [None, None, torch.bfloat16],
            "wire_bits": [None, None, 2, 8],
            "on_peer_failure": ["raise", "continue"],
        }
        self.options = {name: self.chance.choice(values) for name, values in choices.items()}
        self.wrapped = self.chance.random() < 0.5
        self.model, self.optimizer, self.z_bar, self.saved = nn.ParameterList(), None, [], None
        self.add_group()

    def draw(self, *shape):
        generator = torch.Generator().manual_seed(self.chance.getrandbits(32))
        return torch.randn(*shape, dtype=torch.float64, generator=generator)

    def attach(self, param):
        if self.optimizer:
            self.optimizer.add_param_group({"params": [param]})
        elif self.wrapped:
            self.optimizer = GradientPush.wrap(torch.optim.SGD([param], LR), average=True, **self.options)
        else:
            self.optimizer = GradientPush([param], LR, **self.options)

    def add_group(self):
        starts = self.draw(RANKS, 5)
        self.attach(self.model.append(starts[self.rank].clone())[-1])
        self.z_bar.append(starts[0].clone())

    def step(self):
        for _ in range(self.chance.randint(1, 3)):
            for param, z_bar in zip(self.model, self.z_bar):
                gradients = self.draw(RANKS, 5)
                param.grad = gradients[self.rank]
                z_bar -= LR * gradients.mean(0)
            self.optimizer.step()

    def load_weights(self):
        self.z_bar = list(self.draw(len(self.z_bar), 5))
        self.model.load_state_dict({str(index): value for index, value in enumerate(self.z_bar)})

    def synchronize(self):
        self.optimizer.synchronize(self.model)
        assert_same([param.detach() for param in self.model], self.z_bar)

    def look(self):
        self.optimizer.consensus_gap()
        with self.optimizer.averaged():
            assert all(param.isfinite().all() for param in self.model)

    def save(self):
        save_checkpoint(self.folder, self.model, self.optimizer)
        self.saved = copy.deepcopy(self.z_bar)
        exported = copy.deepcopy(self.model)
        load_checkpoint(self.folder, exported)
        assert_same([param.detach() for param in exported], self.z_bar)

    def resume(self):
        if self.saved:
            self.model, self.optimizer = nn.ParameterList(self.draw(len(self.saved), 5).clone().unbind()), None
            for param in self.model:
                self.attach(param)
            load_checkpoint(self.folder, self.model, self.optimizer)
            self.z_bar = copy.deepcopy(self.saved)

    def reload(self):
        self.optimizer.load_state_dict(self.optimizer.state_dict())

    def duplicate(self):
        self.model, self.optimizer = copy.deepcopy((self.model, self.optimizer))


ACTIONS = {
    "step": 8,
    "load_weights": 3,
    "synchronize": 2,
    "look": 1,
    "save": 2,
    "resume": 1,
    "reload": 1,
    "duplicate": 1,
    "add_group": 1,
}


@pytest.mark.parametrize("first", [0, *(pytest.param(first, marks=pytest.mark.slow) for first in range(10, 100, 10))])
def test_only_steps_and_loads_move_the_model(first, tmp_path):
    def work(rank):
        for seed in range(first, first + 10):
            session = Session(rank, seed, tmp_path / str(seed))
            actions = [*session.chance.choices(list(ACTIONS), list(ACTIONS.values()), k=25), "synchronize"]
            with recorded_warnings() as messages:
                for count, action in enumerate(actions, 1):
                    try:
                        getattr(session, action)()
                    except AssertionError as error:
                        raise AssertionError(f"seed {seed}, {session.options}, after {actions[:count]}") from error
            assert messages == [], (seed, actions)

    run(RANKS, work, timeout=150)
