"""Gossip for a DDP script, which keeps its own optimizers."""

import inspect
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, nullcontext
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.algorithms.join import JoinHook
from torch.nn.parallel import DistributedDataParallel
from torch.utils._pytree import tree_map_only

from .job.node import Node
from .optimizer import node_of
from .optimizer_steps import OptimizerSteps
from .options import AUTO, Options
from .pairwise.engine import PairwiseEngine
from .state.groups import ParameterGroups
from .watch import ddp

_DDP_SIGNATURE = inspect.signature(DistributedDataParallel)


class GossipDataParallel(nn.Module):
    """A replacement for ``DistributedDataParallel`` whose ranks gossip their parameters, each at its own pace.

    The constructor is collective, and copies the first rank's parameters and buffers. After that, the ``step()`` of any
    optimizer that holds some of the model's parameters also mixes those with the neighbours', and waits for nobody.

    Args:
        module: the model. It is available as ``.module``.
        *args: DDP's arguments, which may also be named. ``device_ids``, ``process_group`` and ``init_sync`` mean what
            they do there. Those about all-reducing gradients or broadcasting buffers are ignored.
        **options: the options of ``GradientPush.wrap``. ``period`` is always ``"auto"``, and ``wire_bits`` is 2 unless
            you pass another.

    Raises:
        ValueError: if an option is wrong, or the ranks' models differ in shape.

    Example:
        >>> model = GossipDataParallel(torch.nn.Linear(4, 1))
        >>> optimizer = torch.optim.AdamW(model.parameters())
        >>> model(torch.ones(4)).sum().backward()
        >>> optimizer.step()
    """

    def __init__(self, module: nn.Module, *args: Any, **options: Any) -> None:
        super().__init__()
        named = {name: options.pop(name) for name in options.keys() & _DDP_SIGNATURE.parameters.keys()}
        given = _DDP_SIGNATURE.bind(module, *args, **named).arguments
        for name in ("mixed_precision", "device_mesh"):
            if given.get(name) is not None:
                raise ValueError(f"GossipDataParallel has no {name}: use torch.autocast, and pass a process_group")
        if options.setdefault("period", AUTO) != AUTO:
            raise ValueError("GossipDataParallel is always asynchronous. For a fixed period, use GradientPush.wrap")
        options |= {name: given[name] for name in given.keys() & {"process_group", "init_sync"}}
        self.module, self.device_ids = module, given.get("device_ids")
        # Scripts set this attribute in place of no_sync(), and it changes nothing here.
        self.require_backward_grad_sync = True
        options.setdefault("wire_bits", 2)
        mixer = _GroupMixer(module, Options.for_wrapping(**options))
        steps = OptimizerSteps(module.parameters(), mixer, mixer.node.options.tracking)
        self._adapter: _Adapter | None = _Adapter(mixer.node, steps)

    def forward(self, *inputs: Any, **kwargs: Any) -> Any:
        """Call the module, with the inputs moved to the device in ``device_ids`` if there is one."""
        if self.device_ids:
            inputs, kwargs = tree_map_only(torch.Tensor, lambda item: item.to(self.device), (inputs, kwargs))
        return self.module(*inputs, **kwargs)

    @property
    def device(self) -> torch.device:
        """The device of the first parameter."""
        return next(self.parameters()).device

    def no_sync(self) -> AbstractContextManager[None]:
        """Accumulate gradients as under DDP. Backward never communicates here, so the block is optional."""
        return self._adapter.steps.watch.accumulating() if self._adapter else nullcontext()

    def synchronize(self, *, buffers: str | None = None) -> None:
        """Give every rank the mean of the ranks' models. This is collective.

        Args:
            buffers: ``"first"`` or ``"mean"``, for buffers of your own. None takes the mean, with one warning.
        """
        adapter = self._gossiping()
        adapter.steps.watch.warn_if_trained()
        adapter.node.synchronize(self.module, buffers)

    def job_steps(
        self, total: int, every: int | None = None, scheduler: Any = None, start: int | None = None
    ) -> Iterator[int]:
        """Yield the job's step numbers, of which a slow rank skips some. See ``GradientPush.job_steps``."""
        return self._gossiping().node.job_steps(total, every, scheduler, start)

    def averaged(self) -> AbstractContextManager[None]:
        """Return a block in which the parameters hold ``z_hat``. It needs ``average=True``."""
        return self._gossiping().node.averaged()

    # Scripts call the methods below on DDP. Uneven batches need no help here, and there is no all-reduce to hook.

    def join(self, *args: Any, **kwargs: Any) -> AbstractContextManager[object]:
        """Return a block that does nothing, in place of DDP's."""
        return ExitStack()

    def register_comm_hook(self, state: object, hook: object) -> None:
        """Do nothing, in place of DDP's."""

    def join_hook(self, **kwargs: Any) -> JoinHook:
        """Return a hook that does nothing, for ``torch.distributed.algorithms.Join``."""
        return JoinHook()

    @property
    def join_device(self) -> torch.device:
        """The device for ``Join``'s own collective."""
        return self.device

    @property
    def join_process_group(self) -> Any:
        """The group for ``Join``'s own collective."""
        return self._gossiping().node.options.process_group or dist.group.WORLD

    def _gossiping(self) -> "_Adapter":
        if self._adapter is None:
            raise RuntimeError("this is a copy of a GossipDataParallel model, and only the original gossips")
        return self._adapter

    def __getstate__(self) -> dict[str, Any]:
        """Leave the gossip out, so that a copy such as an EMA model only computes."""
        return super().__getstate__() | {"_adapter": None}


def node_behind(source: Any) -> Node:
    """Return the node of a GradientPush, or of a GossipDataParallel model, which may be compiled."""
    model = getattr(source, "_orig_mod", source)
    return model._gossiping().node if isinstance(model, GossipDataParallel) else node_of(source)


class _Adapter(NamedTuple):
    node: Node
    steps: OptimizerSteps


class _GroupMixer:
    """The ``Mixer`` of a module whose ranks are in a process group or an elastic job."""

    def __init__(self, module: nn.Module, options: Options) -> None:
        named = dict(module.named_parameters())
        if not any(param.requires_grad for param in named.values()):
            raise ValueError("the module has no parameter that requires a gradient, so there is nothing to gossip")
        self._group: dict[str, Any] = {"params": [*named.values()], "param_names": [*named], "lr": None}
        groups = ParameterGroups(options, AUTO, stepped_by="GossipDataParallel")
        groups.replace([self._group])
        groups.check()
        self._engine = PairwiseEngine(options, groups, step_base=None)
        self.node = Node(options, groups, self._engine)
        self.node.connect(module)
        self._has_stepped = False

    def before_step(
        self, optimizer: torch.optim.Optimizer, stepsizes: dict[torch.Tensor, Any], loss_scale: Any
    ) -> AbstractContextManager[object]:
        self.node.prepare_step()
        return self._engine.gossip.correcting(stepsizes, loss_scale)

    def after_step(self, stepsizes: dict[torch.Tensor, Any], others: set[torch.Tensor], is_new: bool) -> None:
        if not self._has_stepped:  # DDP can only have wrapped this model after its constructor.
            self._has_stepped = True
            wrappers = ddp.modules_around([*stepsizes], DistributedDataParallel)
            ddp.inspect(wrappers, {*map(id, self.node.params)}, {*self.node.ranks.node_ids})
        self._engine.defer(others)
        if is_new:
            self._group["lr"] = abs(next(iter(stepsizes.values())))  # The monitor logs this lr.
            self.node.step(has_local_step=False)
        else:
            self._engine.gossip.apply()
