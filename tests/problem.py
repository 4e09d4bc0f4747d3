"""A small training problem, and the update rule written with dense matrices, independently of the package."""

import math
import re
import warnings
from contextlib import contextmanager
from pathlib import Path

import torch
import torch.distributed as dist
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn
from torch.nn.parallel import DistributedDataParallel

from torch_gradpush import GradientPush, GradientPushState, Simulated, gradient_push_hook
from torch_gradpush.pairwise.device import Device
from torch_gradpush.pairwise.protocol import chunk_cycle
from torch_gradpush.synchronous import bucket
from torch_gradpush.topology import Schedule


def irregular(n):
    """Unequal degrees, an empty round, and rounds in which some nodes only send or only receive."""
    ring = [(i, (i + 1) % n) for i in range(n)]
    return Schedule(
        [[*ring, (0, n - 1)], [(i, 0) for i in range(1, n)], [], [(0, i) for i in range(1, n, 2)], ring[1:]]
    )


def small_chunks(size=128):
    """Give a small model several chunks and buckets, of which a few are in flight."""
    chunk_cycle.LARGEST_CHUNK = chunk_cycle.LARGEST_DEVICE_CHUNK = chunk_cycle.SMALLEST_MESSAGE = size
    bucket.WIDTH = 3 * size


def like_a_device():
    """Have this process's exchanges take a GPU's way: in the step, in large batches, and over the user's group."""
    initialize = Device.__init__

    def as_a_device(self, *arguments):
        initialize(self, *arguments)
        self.is_host, self.batch, self.fetch = False, 1 << 25, lambda tensors, deliver: deliver(tensors)

    Device.__init__ = as_a_device


def asynchronous(params, wrapped, lr=0.01, **options):
    options = {"period": "auto", "timeout": 20} | options
    return GradientPush.wrap(torch.optim.SGD(params, lr), **options) if wrapped else GradientPush(params, lr, **options)


def make_model(seed=0):
    torch.manual_seed(seed)
    return nn.Sequential(nn.Linear(3, 4), nn.Tanh(), nn.Linear(4, 2)).double()


def batch(rank, step):
    generator = torch.Generator().manual_seed(1000 * rank + step)
    inputs = torch.randn(5, 3, generator=generator, dtype=torch.float64)
    return inputs, inputs[:, :2] + rank / 4


def loss_of(model, rank, step):
    device = next(model.parameters()).device if isinstance(model, nn.Module) else "cpu"
    inputs, targets = (part.to(device) for part in batch(rank, step))
    return (model(inputs) - targets).square().mean()


def train(model, optimizer, rank, steps):
    for step in range(steps) if isinstance(steps, int) else steps:
        optimizer.zero_grad()
        loss_of(model, rank, step).backward()
        optimizer.step()
    return flat(model)


def flat(model):
    return torch.cat([param.detach().flatten() for param in model.parameters()]).cpu()


LOCAL_BUFFERS = "forward_sync_buffers" if torch.__version__ >= "2.13" else "broadcast_buffers"


def with_hook(model, optimizer, local_group=None, **settings):
    ddp = DistributedDataParallel(model, **settings)
    ddp.register_comm_hook(GradientPushState(optimizer, local_group), gradient_push_hook)
    return ddp


def outcome(model, optimizer):
    """``(z, y, z_hat)``."""
    with optimizer.averaged():
        z_hat = flat(model)
    return flat(model), optimizer.push_sum_weight(next(model.parameters())), z_hat


def stack(outcomes):
    return tuple(torch.stack(parts) for parts in zip(*outcomes))


def gradients(z, step):
    """Each row's gradient on that node's batch."""
    rows = []
    for rank, row in enumerate(z):
        row = row.detach().requires_grad_()
        w1, b1, w2, b2 = row.split([12, 4, 8, 2])
        loss = loss_of(lambda x: (x @ w1.view(4, 3).T + b1).tanh() @ w2.view(2, 4).T + b2, rank, step)  # noqa: B023
        rows += torch.autograd.grad(loss, row)
    return torch.stack(rows)


def simulate(n, steps, build=GradientPush, **options):
    params = [torch.stack([param.detach()] * n) for param in make_model().parameters()]
    optimizer = build(params, backend=Simulated(n), **options)

    def rows():
        return torch.cat([param.flatten(1) for param in params], dim=1)

    for step in range(steps):
        for param, gradient in zip(params, gradients(rows(), step).split([12, 4, 8, 2], dim=1)):
            param.grad = gradient.reshape(param.shape)
        optimizer.step()
    with optimizer.averaged():
        z_hat = rows()
    return rows(), optimizer.push_sum_weight(params[0]), z_hat


def matrix(topology, index, n):
    adjacency = torch.eye(n, dtype=torch.float64)
    src, dst = topology.edges(index, n)
    adjacency[dst, src] = 1
    return adjacency / adjacency.sum(0)


def reference(n, steps, topology, lr, weight_decay=0.0, lr_decay=None, delay=0, period=1, tracking=False, update=None):
    """``(z, y, z_hat)``. ``update(z, g)`` stands for a wrapped optimizer."""
    x = flat(make_model()).repeat(n, 1)
    width = x.shape[1]
    mass = torch.cat([x, torch.zeros_like(x), torch.ones(n, 1, dtype=x.dtype)], dim=1)
    x, s, y = mass.split([width, width, 1], dim=1)
    in_flight, previous, history = {}, 0, []
    decay = lr * weight_decay / 4 if lr_decay is None else lr_decay

    def apply_rounds(k):
        sent, arrived = in_flight.pop(k, (0, 0))
        mass.add_(arrived - sent)

    for k in range(1, steps + 1):
        z = x / y
        g = gradients(z, k - 1) + weight_decay * z
        apply_rounds(k)
        s += g - previous
        previous = g
        x += update(z, g) if update else -lr / (1 + decay * (k - 1)) * (s if tracking else g)
        if k % period == 0:
            links = (matrix(topology, k // period - 1, n) > 0).double().fill_diagonal_(0)
            degree = links.sum(0)[:, None]
            free = mass - sum(sent for sent, _ in in_flight.values())
            share = free / (1 + max(1, math.ceil(delay / period)) * degree)
            in_flight[k + delay] = degree * share, links @ share
        apply_rounds(k)
        history.append(x / y)
    # The paper's sum (s-1) z(s) / (t (t-1) / 2), with z(s) the value after step s - 1.
    z_hat = sum(k * z for k, z in enumerate(history, 1)) / (steps * (steps + 1) / 2)
    return x / y, y[:, 0], z_hat


def assert_same(actual, expected, tolerance=1e-10):
    torch.testing.assert_close(actual, expected, rtol=0, atol=tolerance)


def masses(optimizer, param, key=0):
    """Sums over this process's nodes of ``x``, ``y`` and ``s``, from the parameter and its stored state."""
    record = optimizer.state_dict()["state"][key]["gradient_push"]
    weight = record["push_sum_weight"]

    def total(values):
        return weight @ values.double().reshape(len(weight), -1)

    return (
        total(record.get("master", param.detach())),
        weight.sum(),
        total(record["tracker"]) if "tracker" in record else 0,
    )


@contextmanager
def recorded_warnings():
    """The messages of our warnings, complete when the block ends."""
    messages = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield messages
    messages += [str(warning.message) for warning in caught if "torch_gradpush" in warning.filename]


def read_scalars(directory):
    events = EventAccumulator(str(directory)).Reload()
    return {tag: {event.step: event.value for event in events.Scalars(tag)} for tag in events.Tags()["scalars"]}


def collectives_in(profiler):
    """The collectives among a profile's events, which must include some steps."""
    names = {event.name for event in profiler.events()}
    assert "gradpush.mix" in names
    return [name for name in names if name.startswith(("c10d::", "gloo:"))]


def snippets_of(page, containing=""):
    """The Python code in a page of the docs."""
    text = (Path(__file__).parent.parent / "docs" / page).read_text()
    return [code for code in re.findall(r"```python\n(.*?)```", text, re.S) if containing in code]


def assert_equal_everywhere(module):
    """Collective."""
    own = {name: value.cpu() if torch.is_tensor(value) else value for name, value in module.state_dict().items()}
    dist.all_gather_object(states := [None] * dist.get_world_size(), own)
    assert_same(states[1:], states[:-1], 0)
