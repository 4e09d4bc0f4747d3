"""Telling the user when a model trains and no optimizer's step is seen."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import torch

_MOST_BACKWARD_PASSES = 100
"""Outside ``no_sync()``, hardly anybody accumulates more gradients than this."""


class StepWatch:
    """Watches one parameter in each backward pass, until ``stop`` is called at the first step."""

    def __init__(self, params: Iterable[torch.Tensor]) -> None:
        self._is_accumulating = False
        self._hooks = [param.register_post_accumulate_grad_hook(self._note) for param in params if param.requires_grad]
        self._watched: int | None = None
        self._values: torch.Tensor | None = None
        self._passes = self._changes = 0
        self._is_over = False

    @property
    def is_watching(self) -> bool:
        return bool(self._hooks)

    @property
    def has_seen_backward(self) -> bool:
        return self._watched is not None

    @contextmanager
    def accumulating(self) -> Iterator[None]:
        before, self._is_accumulating = self._is_accumulating, True
        try:
            yield
        finally:
            self._is_accumulating = before

    def stop(self) -> None:
        self._is_over = True
        while self._hooks:
            self._hooks.pop().remove()

    def finish(self) -> None:
        self.warn_if_trained()
        self.stop()

    def warn_if_trained(self) -> None:
        if self.has_seen_backward and not self._is_over:
            self._is_over = True
            warnings.warn(
                "the model has had backward passes but no optimizer step, so this rank is training by "
                "itself. It gossips after the step() of a torch.optim.Optimizer that holds the model's own "
                "parameters. Updates by hand, and optimizers that hold copies of them, go unnoticed",
                stacklevel=1,
            )

    def _note(self, param: torch.Tensor) -> None:
        self._watched = self._watched or id(param)
        if id(param) != self._watched or self._is_over:
            return
        values = getattr(param, "_local_tensor", param).detach().flatten()[:64].to("cpu", copy=True)
        self._changes += self._values is not None and not torch.equal(values, self._values)
        self._values, self._passes = values, self._passes + (not self._is_accumulating)
        if self._changes > 1 or self._passes > _MOST_BACKWARD_PASSES:  # A single change may be a load, so it takes two.
            self.warn_if_trained()
