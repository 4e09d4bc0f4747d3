"""Checking each mode on the real ranks against the simulator, and against the mean that it must conserve."""

import math
from typing import Any

import torch
import torch.distributed as dist
from torch.nn.parallel import DistributedDataParallel

from ..backends.simulated import Simulated
from ..optimizer import GradientPush
from ..parallel.hook import GradientPushState, gradient_push_hook
from ..topology import Exponential, Lossy

MODES: dict[str, dict[str, Any]] = {
    "exact": {},
    "irregular graph": {"topology": Lossy(Exponential(2), 0.3)},
    "DDP hook": {"hook": True},
    "wrap": {"wrap": True},
    "delay=2": {"delay": 2},
    "period=2": {"period": 2},
    "tracking": {"tracking": True},
    "bfloat16": {"wire_dtype": torch.bfloat16},
    "wire_bits=8": {"wire_bits": 8},
    "wire_bits=2, delay=1": {"wire_bits": 2, "delay": 1},
    "auto": {"wrap": True, "period": "auto"},
    "auto, wire_bits=2": {"wrap": True, "period": "auto", "wire_bits": 2},
}
_STEPS, _WIDTH, _LR = 8, 1000, 0.1


def compare(name: str, device: torch.device, timeout: float) -> tuple[float | None, float, bool]:
    """Collective: return the largest relative errors from the simulator and from the mean, and whether they are small.

    With ``period="auto"`` the result depends on timing, so there is no simulator to compare with.
    """
    options = dict(MODES[name])
    hook, wrap = options.pop("hook", False), options.pop("wrap", False)
    rank, size = dist.get_rank(), dist.get_world_size()
    gradients = torch.randn(_STEPS, size, 1, _WIDTH, generator=torch.Generator().manual_seed(0), device="cpu")

    def build(param: torch.Tensor, **more: Any) -> GradientPush:
        if wrap:
            return GradientPush.wrap(torch.optim.SGD([param], _LR), **options, **more)
        return GradientPush([param], _LR, **options, **more)

    model = torch.nn.Linear(_WIDTH, 1, bias=False, device=device)
    simulated = torch.zeros_like(gradients[0])
    torch.nn.init.zeros_(model.weight)
    optimizer = build(model.weight, timeout=timeout)
    simulation = None if options.get("period") == "auto" else build(simulated, backend=Simulated(size))
    optimizer.connect(model)
    forward = DistributedDataParallel(model) if hook else model
    if isinstance(forward, DistributedDataParallel):
        forward.register_comm_hook(GradientPushState(optimizer), gradient_push_hook)
    for gradient in gradients:
        optimizer.zero_grad()
        forward(gradient[rank].to(device)).sum().backward()  # The model is linear, so its gradient equals its input.
        optimizer.step()
        if simulation:
            simulated.grad = gradient
            simulation.step()

    errors = [_error(model.weight, simulated[rank])]
    optimizer.synchronize(model)
    errors.append(_error(model.weight, -_LR * gradients.sum(0).mean(0)))
    worst = torch.tensor(errors, device=device)
    dist.all_reduce(worst, dist.ReduceOp.MAX)
    from_simulator, from_mean = worst.tolist()
    if not simulation:
        return None, from_mean, from_mean < 1e-4
    # With rounding on the wire, a last bit that differs between two devices can move an element to the next level.
    allowed = 0.05 if options.keys() & {"wire_bits", "wire_dtype"} else 1e-4
    return from_simulator, from_mean, from_simulator < allowed and from_mean < 1e-4


def _error(actual: torch.Tensor, expected: torch.Tensor) -> float:
    error = float((actual.detach().cpu() - expected).norm() / expected.norm())
    return math.inf if math.isnan(error) else error
