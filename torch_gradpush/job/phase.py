"""Where a node is in its life, and the calls that this rules out."""

from collections.abc import Iterator
from contextlib import contextmanager
from enum import Enum, auto

import torch

from ..errors import CheckpointError, listing


class Phase(Enum):
    """A node's one state. ``Node`` alone changes it."""

    UNCHECKED = auto()
    """The ranks have not compared their present set-ups: at first, after a load, and after a change of parameters."""
    JUST_JOINED = auto()
    """This rank has entered a running job, and has not taken its first step."""
    BETWEEN_STEPS = auto()
    IN_STEP = auto()
    """Only a signal handler or another thread can see this phase."""
    INTERRUPTED = auto()
    """An exception ended the last step halfway."""
    AVERAGED = auto()
    """The parameters hold ``z_hat`` for a while."""


@contextmanager
def holding(values: dict[torch.Tensor, torch.Tensor]) -> Iterator[None]:
    """In the block the parameters hold these values, and afterwards they are as they were."""
    params = [param.detach() for param in values]
    saved = [param.to("cpu", copy=True) for param in params]
    try:
        for param, value in zip(params, values.values()):
            param.copy_(value)
        yield
    finally:
        for param, value in zip(params, saved):
            param.copy_(value)


def check_same_step(places: dict[int, tuple[int, bool]], call: str) -> None:
    """Refuse a save unless the ranks are at one step. ``places`` has each one's step, and whether it is in the next."""
    if interrupted := [rank for rank, (_, halfway) in places.items() if halfway]:
        problem = f"rank {listing(interrupted)} is in the middle of step()"
    elif len({steps for steps, _ in places.values()}) > 1:
        steps = listing(f"{steps} on rank {rank}" for rank, (steps, _) in places.items())
        problem = f"the ranks are at different steps: {steps}"
    else:
        return
    raise CheckpointError(
        f"{call} was refused and changed nothing: {problem}. Save after the same step on every rank, or after "
        "synchronize(). A signal handler or a clock should only set a flag, on which the ranks then agree, as "
        "docs/checkpoints.md shows"
    )
