"""Putting gossip around a framework's optimizers, and giving it back the states that it expects."""

import weakref
from typing import Any

import torch

from ..optimizer import GradientPush, innermost, node_of


class Wrapping:
    """Wraps a framework's optimizers with the ``options`` of ``GradientPush.wrap``, which the constructor checks at
    once.
    """

    def __init__(self, options: dict[str, Any]) -> None:
        _check_fixed_ranks(GradientPush.wrap(torch.optim.SGD([torch.zeros(1, device="cpu")]), **options))
        self._options = options
        self._made: weakref.WeakSet[GradientPush] = weakref.WeakSet()

    def __reduce__(self) -> tuple[type, tuple[dict[str, Any]]]:
        return Wrapping, (self._options,)

    def around(self, optimizer: Any) -> GradientPush:
        """Return the wrapper for ``optimizer``. A framework that passes it or its wrapper again gets the same one."""
        optimizer = innermost(optimizer)
        if not optimizer.param_groups:
            raise ValueError(
                "there is no optimizer, so there is nothing to gossip: return one from configure_optimizers"
            )
        for wrapper in self._made:
            if optimizer is wrapper or optimizer is node_of(wrapper).groups.base:
                return wrapper
        if not isinstance(optimizer, GradientPush):
            self._made.add(wrapper := GradientPush.wrap(optimizer, **self._options))
            return wrapper
        if self._options:
            names = ", ".join(self._options)
            raise ValueError(f"the optimizer is already a GradientPush, so give it the options {names} itself")
        _check_fixed_ranks(optimizer)
        return optimizer

    def plain_state(self, optimizer: Any) -> dict[str, Any]:
        """Return a state that the user's own optimizer can load, at any world size or without gossip.

        This never waits.
        """
        node = node_of(optimizer)
        if innermost(optimizer) in self._made and node.groups.base:
            return node.groups.base.state_dict()
        return node.portable_state_dict()


def _check_fixed_ranks(optimizer: GradientPush) -> None:
    options = node_of(optimizer).options
    if options.tolerates_deaths or options.simulated:
        raise ValueError(
            'the framework\'s own collectives need all of its ranks, so backend= and on_peer_failure="continue" cannot '
            "work under it. Restart from its checkpoints, or write the loop yourself"
        )
