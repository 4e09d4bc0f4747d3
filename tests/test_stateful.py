"""What users do, in seeded random order and under random options, against a plain model of what should result.

The plain model is one vector for each parameter: the mean ``z_bar``. A step moves it by the mean gradient, a write by
what was written, and a checkpoint brings it back. Nothing else may change it. For buffers, it is each rank's values.
"""

import copy
import random

import pytest
import torch
import torch.distributed as dist
from problem import assert_same, irregular, recorded_warnings
from ranks import run
from torch import nn

from torch_gradpush import GradientPush, load_checkpoint, save_checkpoint

RANKS, LR = 3, 0.01
BUFFERS = ("norm.running_mean", "observer.max_val", "queue")


def make_model():
    model = nn.Module()
    model.weights, model.norm = nn.ParameterList(), nn.BatchNorm1d(5, affine=False)
    model.observer = torch.ao.quantization.PerChannelMinMaxObserver()
    model.observer(torch.zeros(5, 1))
    model.register_buffer("queue", torch.zeros(5))
    return model.double()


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
        self.choice = self.chance.choice(["first", "mean"])
        self.model, self.optimizer, self.z_bar, self.saved = make_model(), None, [], None
        self.buffers = torch.zeros(len(BUFFERS), RANKS, 5, dtype=torch.float64)
        self.add_group()
        self.add_group()
        self.optimizer.connect(self.model)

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
        self.attach(self.model.weights.append(nn.Parameter(starts[self.rank].clone(), self.chance.random() < 0.5))[-1])
        self.z_bar.append(starts[0].clone())
        if len(self.z_bar) > 2:
            self.step()  # which gives it the first rank's values

    def step(self, after=lambda: None):
        for _ in range(self.chance.randint(1, 3)):
            for param, z_bar in zip(self.model.weights, self.z_bar):
                gradients = self.draw(RANKS, 5) * param.requires_grad
                param.grad = gradients[self.rank] if param.requires_grad else None
                z_bar -= LR * gradients.mean(0)
            self.optimizer.step()
            after()

    def pick(self):
        index = self.chance.randrange(len(self.z_bar))
        return self.model.weights[index], self.z_bar[index]

    def toggle(self):
        param, _ = self.pick()
        param.requires_grad_(not param.requires_grad)

    def load_weights(self):
        self.z_bar = list(self.draw(len(self.z_bar), 5))
        self.model.weights.load_state_dict({str(index): value for index, value in enumerate(self.z_bar)})

    def write(self):
        """A mask, a decay and a shift, of any size, on some of one parameter's numbers."""
        (param, z_bar), part = self.pick(), slice(self.chance.randint(1, 5))
        scale, shift = self.chance.choice([0, 0.99, 1]), self.draw(5) * self.chance.choice([0, 1e-6, 1])
        for tensor in (param.data, z_bar):
            tensor[part] = (scale * tensor + shift)[part]

    def write_at_every_step(self):
        self.step(after=self.write)

    def write_on_one_rank(self):
        """Its effect is that rank's part of the weight."""
        self.step()  # before a parameter's first, init_sync would rightly overwrite it
        (param, z_bar), writer, shift = self.pick(), self.chance.randrange(RANKS), self.draw(5)
        dist.broadcast(weight := self.optimizer.push_sum_weight(param), writer)
        param.data.add_(shift * (self.rank == writer))
        z_bar += shift * weight / RANKS

    def write_buffers(self):
        self.step()  # before the first, synchronize() would rightly take the first rank's
        self.buffers = self.draw(*self.buffers.shape)
        for name, values in zip(BUFFERS, self.buffers):
            self.model.get_buffer(name).copy_(values[self.rank])

    def unified_buffers(self):
        statistics, observed, own = self.buffers
        return torch.stack([statistics.mean(0), observed[0], own.mean(0) if self.choice == "mean" else own[0]])

    def assert_is_the_consensus(self, model):
        assert_same([param.detach() for param in model.weights], self.z_bar)
        assert_same(torch.stack([model.get_buffer(name) for name in BUFFERS]), self.unified_buffers())

    def synchronize(self):
        self.optimizer.synchronize(self.model, buffers=self.choice)
        self.assert_is_the_consensus(self.model)
        self.buffers = self.unified_buffers()[:, None].repeat(1, RANKS, 1)

    def look(self):
        self.optimizer.consensus_gap()
        with self.optimizer.averaged():
            assert all(param.isfinite().all() for param in self.model.weights)

    def save(self):
        save_checkpoint(self.folder, self.model, self.optimizer)
        self.saved = copy.deepcopy((self.z_bar, self.buffers))
        exported = copy.deepcopy(self.model)
        load_checkpoint(self.folder, exported, buffers=self.choice)
        self.assert_is_the_consensus(exported)

    def resume(self):
        if self.saved:
            self.z_bar, self.buffers = copy.deepcopy(self.saved)
            self.model, self.optimizer = make_model(), None
            for values in self.draw(len(self.z_bar), 5):
                self.attach(self.model.weights.append(nn.Parameter(values.clone(), self.chance.random() < 0.5))[-1])
            load_checkpoint(self.folder, self.model, self.optimizer)

    def reload(self):
        self.optimizer.load_state_dict(self.optimizer.state_dict())

    def duplicate(self):
        self.model, self.optimizer = copy.deepcopy((self.model, self.optimizer))


ACTIONS = {
    "step": 8,
    "load_weights": 2,
    "write": 2,
    "write_at_every_step": 2,
    "write_on_one_rank": 2,
    "write_buffers": 1,
    "toggle": 3,
    "synchronize": 2,
    "look": 1,
    "save": 2,
    "resume": 1,
    "reload": 1,
    "duplicate": 1,
    "add_group": 1,
}


@pytest.mark.parametrize("first", [0, *(pytest.param(first, marks=pytest.mark.slow) for first in range(10, 100, 10))])
@pytest.mark.second_stage
def test_only_steps_and_writes_move_the_model(first, tmp_path):
    def work(rank):
        for seed in range(first, first + 10):
            session = Session(rank, seed, tmp_path / str(seed))
            actions = [*session.chance.choices(list(ACTIONS), list(ACTIONS.values()), k=30), "synchronize"]
            with recorded_warnings() as messages:
                for count, action in enumerate(actions, 1):
                    try:
                        getattr(session, action)()
                    except AssertionError as error:
                        raise AssertionError(f"seed {seed}, {session.options}, after {actions[:count]}") from error
            assert messages == [], (seed, actions)

    run(RANKS, work, timeout=150)
