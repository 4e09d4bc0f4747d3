"""Several sites in one process, which take their steps in turns."""

import time
from concurrent.futures import ThreadPoolExecutor

import torch
from ranks import free_port
from torch import nn

from torch_gradpush import Site

KEY = "0123456789abcdef" * 4


def free_address(host="127.0.0.1"):
    return f"{f'[{host}]' if ':' in host else host}:{free_port(host)}"


def vector(value=0.0, width=300):
    return nn.ParameterList([torch.full((width,), float(value))])


class Trainee:
    """A site whose every parameter has the gradient ``z - target``, or none."""

    def __init__(self, model=None, target=None, lr=0.05, **options):
        self.model, self.target = vector() if model is None else model, target
        self.optimizer = torch.optim.SGD(self.model.parameters(), lr)
        self.site = Site(self.model, **{"key": KEY, "timeout": 20} | options)

    @property
    def z(self):
        return torch.cat([param.detach().flatten().double() for param in self.model.parameters()])

    def step(self):
        for param in self.model.parameters():
            param.grad = None if self.target is None or not param.requires_grad else param.detach() - self.target
        self.optimizer.step()


def steps(trainees, count):
    for _ in range(count):
        for trainee in trainees:
            trainee.step()
        time.sleep(0.002)


def steps_until(trainees, condition, seconds=20):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        steps(trainees, 1)


def side_by_side(*functions):
    pool = ThreadPoolExecutor(len(functions))
    try:
        return [outcome.result(30) for outcome in [pool.submit(function) for function in functions]]
    finally:
        pool.shutdown(wait=False)


def finish(trainees):
    side_by_side(*(trainee.site.finish for trainee in trainees))
