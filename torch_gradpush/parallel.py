"""Gossip for a DDP script, which keeps its own optimizers."""

import functools
import inspect
import warnings
import weakref
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any

import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.algorithms.join import JoinHook
from torch.nn.parallel import DistributedDataParallel
from torch.optim import Optimizer
from torch.optim.optimizer import register_optimizer_step_post_hook, register_optimizer_step_pre_hook
from torch.utils._pytree import tree_map_only

from .optimizer import GradientPush, node_of
from .watch import ddp
from .watch.step_watch import StepWatch

_DDP_SIGNATURE = inspect.signature(DistributedDataParallel)
_ADAPTERS: "weakref.WeakSet[_Adapter]" = weakref.WeakSet()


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
        if options.setdefault("period", "auto") != "auto":
            raise ValueError("GossipDataParallel is always asynchronous. For a fixed period, use GradientPush.wrap")
        options |= {name: given[name] for name in given.keys() & {"process_group", "init_sync"}}
        self.module, self.device_ids = module, given.get("device_ids")
        # Scripts set this attribute in place of no_sync(), and it changes nothing here.
        self.require_backward_grad_sync = True
        self._adapter: _Adapter | None = _Adapter(module, {"wire_bits": 2} | options)

    def forward(self, *inputs: Any, **kwargs: Any) -> Any:
        """Call the module, with the inputs moved to the device in ``device_ids`` if there is one."""
        if self.device_ids:
            inputs, kwargs = tree_map_only(torch.Tensor, lambda item: item.to(self.device), (inputs, kwargs))
        return self.module(*inputs, **kwargs)

    @property
    def device(self) -> torch.device:
        """The device of the first parameter."""
        return next(self.parameters()).device

    @contextmanager
    def no_sync(self) -> Iterator[None]:
        """Accumulate gradients as under DDP. Backward never communicates here, so the block is optional."""
        with self._adapter.accumulating() if self._adapter else ExitStack():
            yield

    def synchronize(self, *, buffers: str | None = None) -> None:
        """Give every rank the mean of the ranks' models. This is collective.

        Args:
            buffers: ``"first"`` or ``"mean"``, for buffers of your own. None takes the mean, with one warning.
        """
        gossip = gossip_of(self)
        assert self._adapter
        self._adapter.watch.warn_if_trained()
        gossip.synchronize(self.module, buffers=buffers)

    def job_steps(
        self, total: int, every: int | None = None, scheduler: Any = None, start: int | None = None
    ) -> Iterator[int]:
        """Yield the job's step numbers, of which a slow rank skips some. See ``GradientPush.job_steps``."""
        return gossip_of(self).job_steps(total, every, scheduler, start)

    def averaged(self) -> AbstractContextManager[None]:
        """Return a block in which the parameters hold ``z_hat``. It needs ``average=True``."""
        return gossip_of(self).averaged()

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
        return node_of(gossip_of(self)).options.process_group or dist.group.WORLD

    def __getstate__(self) -> dict[str, Any]:
        """Leave the gossip out, so that a copy such as an EMA model only computes."""
        return super().__getstate__() | {"_adapter": None}


def gossip_of(source: Any) -> Any:
    """Return the GradientPush inside a GossipDataParallel, which may be compiled, or else ``source`` itself."""
    model = getattr(source, "_orig_mod", source)
    if not isinstance(model, GossipDataParallel):
        return source
    if model._adapter is None:
        raise RuntimeError("this is a copy of a GossipDataParallel model, and only the original gossips")
    return model._adapter.gossip


class _Parameters(Optimizer):
    """The base for ``GradientPush.wrap``. It only lists the parameters, as the user's optimizers take the steps."""

    def step(self, closure: Any = None) -> Any:
        raise RuntimeError("GossipDataParallel takes no steps of its own")


class _Adapter:
    """Turns the steps of the user's optimizers into steps of the asynchronous engine."""

    def __init__(self, module: nn.Module, options: dict[str, Any]) -> None:
        self._params = set(module.parameters())
        if not any(param.requires_grad for param in self._params):
            raise ValueError("the module has no parameter that requires a gradient, so there is nothing to gossip")
        self.gossip = GradientPush.wrap(_Parameters(module.named_parameters(), {"lr": None}), **options)
        self._node = node_of(self.gossip)
        with warnings.catch_warnings():
            # Updates to 16-bit parameters are rounded under DDP too, so the script needs no warning.
            warnings.filterwarnings("ignore", "_Parameters writes its updates")
            self.gossip.connect(module)
        self.watch = StepWatch(self._params)
        weakref.finalize(self, self.watch.warn_if_trained)
        # These are the ids of the optimizers that have stepped since the count last rose.
        self._stepped: set[int] = set()
        self._in_step: ExitStack | None = None
        _register_hooks()
        _ADAPTERS.add(self)

    @contextmanager
    def accumulating(self) -> Iterator[None]:
        before, self.watch.is_accumulating = self.watch.is_accumulating, True
        try:
            yield
        finally:
            self.watch.is_accumulating = before

    def before_step(self, optimizer: Optimizer, closure: object) -> None:
        if not (stepsizes := self._stepsizes(optimizer)):
            return
        if isinstance(optimizer, GradientPush):
            raise ValueError("GossipDataParallel already gossips these parameters, so use a plain torch optimizer")
        if closure and self._node.options.tracking:
            raise ValueError("tracking=True corrects the gradients before step(), so compute them without a closure")
        if self._in_step:  # One optimizer's step() is calling another's, or the last step() has raised.
            self._in_step.close()
        self._node.prepare_step()
        self._in_step = ExitStack()
        # GradScaler leaves the unscaling to a fused optimizer, so the gradients may still be scaled.
        scale = getattr(optimizer, "grad_scale", None)
        self._in_step.enter_context(self._node.asynchronous.correcting(lambda: stepsizes, scale))

    def after_step(self, optimizer: Optimizer) -> None:
        if not (stepsizes := self._stepsizes(optimizer)):
            return
        in_step, self._in_step = self._in_step, None
        if in_step:
            in_step.close()
        if not self._stepped:
            self.watch.stop()
            wrappers = ddp.modules_around([*stepsizes], DistributedDataParallel)
            ddp.inspect(wrappers, {*map(id, self._params)}, {*self._node.ranks.node_ids})
        # Another optimizer's parameters may be between their forward and backward passes, so they must not change.
        others = self._params - stepsizes.keys()
        # A loop that steps several optimizers counts as one step, which ends when the first of them steps again.
        if in_step and (not self._stepped or id(optimizer) in self._stepped):
            self._stepped.clear()
            self.gossip.param_groups[0]["lr"] = next(iter(stepsizes.values()))  # The monitor logs this group's lr.
            self._node.step(has_local_step=False, deferred=others)
        else:
            self._node.asynchronous.apply_corrections(deferred=others)
        self._stepped.add(id(optimizer))

    def _stepsizes(self, optimizer: Optimizer) -> dict[torch.Tensor, Any]:
        """Return the lr of each of the model's parameters that ``optimizer`` holds."""
        return {
            param: 1.0 if group.get("lr") is None else group["lr"]
            for group in optimizer.param_groups
            for param in group["params"]
            if param in self._params
        }


@functools.cache
def _register_hooks() -> None:
    """Register the hooks for good, because a garbage collection could remove them while torch iterates over them."""

    @torch.compiler.disable
    def before_step(optimizer: Optimizer, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        for adapter in list(_ADAPTERS):
            adapter.before_step(optimizer, next(iter(args[1:]), kwargs.get("closure")))

    @torch.compiler.disable
    def after_step(optimizer: Optimizer, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        for adapter in list(_ADAPTERS):
            adapter.after_step(optimizer)

    register_optimizer_step_pre_hook(before_step)
    register_optimizer_step_post_hook(after_step)
