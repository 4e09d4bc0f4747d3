"""What ``GossipDataParallel`` does around the steps of the user's optimizers."""

import warnings
import weakref
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import nn

from ..job.consensus import model_state
from ..job.node import Node
from ..job.state.groups import ParameterGroups
from ..job.watch import bases
from ..job.watch.collectives import CollectiveWatch
from ..options import AUTO, Options
from ..pairwise.driver.optimizer_steps import OptimizerSteps, warn_of_ungossiped
from ..pairwise.group.engine import PairwiseEngine

_MOST_STEPS_WITHOUT_FORWARD = 10


class GroupMixer:
    """The ``Mixer`` of a module whose ranks are in a process group or an elastic job."""

    def __init__(self, module: nn.Module, options: Options) -> None:
        ignored = model_state.ignored(module)
        named = {name: param for name, param in module.named_parameters() if param not in ignored}
        if not any(param.requires_grad for param in named.values()):
            raise ValueError("the module has no parameter that requires a gradient, so there is nothing to gossip")
        self._group: dict[str, Any] = {"params": [*named.values()], "param_names": [*named], "lr": None}
        groups = ParameterGroups(options, AUTO, stepped_by="GossipDataParallel")
        groups.replace([self._group])
        groups.check()
        engine = PairwiseEngine(options, groups, step_base=None)
        self.driver = engine.driver
        self.node = Node(options, groups, engine, CollectiveWatch(options.process_group))
        self._has_warned_of_bypass = False
        self._steps_since_forward = 0

    def start(self, module: nn.Module) -> OptimizerSteps:
        """Collective: connect. The gossip goes on for as long as the caller keeps the result."""
        steps = OptimizerSteps(self.node.params, self, self.node.options.tracking)
        self._steps: OptimizerSteps = weakref.proxy(steps)
        try:
            self.node.connect(module)
        except BaseException:
            steps.close()
            raise
        if self.has_peers():
            warn_of_ungossiped(
                steps,
                module,
                "was added or replaced after the model was wrapped, so it trains on each rank by itself. Wrap the "
                "module again on every rank, or list the parameter in _ddp_params_and_buffers_to_ignore",
            )
        return steps

    def has_peers(self) -> bool:
        return self.node.options.has_peers()

    def check(self, optimizer: torch.optim.Optimizer) -> None:
        if self.has_peers():
            bases.check_base(optimizer, "used with GossipDataParallel")
            bases.check_follows_mixing(optimizer, "used with GossipDataParallel")

    def note_forward(self) -> None:
        self._steps_since_forward = 0

    def around_step(self, optimizer: torch.optim.Optimizer) -> AbstractContextManager[None]:
        self.node.prepare_step()
        return self.node.collectives.around_step(optimizer)

    def step(self, lr: Any) -> None:
        self._group["lr"] = lr  # The monitor logs this lr.
        self.node.step(has_local_step=False)
        self._warn_if_bypassed()

    def _count_step(self) -> int:
        self._steps_since_forward += 1
        return self._steps_since_forward

    def _warn_if_bypassed(self) -> None:
        if self._has_warned_of_bypass or not (self._steps.watch.has_seen_backward and self.has_peers()):
            return
        # The forward pass may have gone through an older wrapper of the same parameters.
        wrappers = [mixer for mixer in self._steps.overlapping() if isinstance(mixer, GroupMixer)]
        if min(mixer._count_step() for mixer in wrappers) > _MOST_STEPS_WITHOUT_FORWARD:
            self._has_warned_of_bypass = True
            warnings.warn(
                "model.module is being trained without calls of its GossipDataParallel wrapper. Under DDP each rank "
                "would now train a model of its own, but here the ranks still gossip. For a model of its own, call "
                "model.close() first. To go on mixing, call model(inputs)",
                stacklevel=1,
            )

    def relaying(self) -> AbstractContextManager[None]:
        """Return the block at whose end this rank goes on exchanging, until all ranks have come there."""
        return nullcontext() if self.node.options.tolerates_deaths else self.node.join()

    def end_join(self, module: nn.Module) -> None:
        """Collective: wait for all ranks, and give them the model of those that were the last to train."""
        if self.node.options.tolerates_deaths:
            warnings.warn(
                'join() does nothing with on_peer_failure="continue" or Elastic, where ranks come and go. For one '
                "model on all ranks, call model.synchronize() after it",
                stacklevel=1,
            )
            return
        self.node.catch_up()
        self.node.synchronize(module, buffers="first")
