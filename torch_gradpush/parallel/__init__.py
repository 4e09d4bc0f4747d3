"""Gossip for a DDP script, which keeps its own optimizers."""

import inspect
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, NoReturn

import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.algorithms.join import Joinable, JoinHook
from torch.distributed.utils import _to_kwargs
from torch.nn.parallel import DistributedDataParallel

from ..job.node import Node
from ..optimizer import GradientPush, innermost, node_of
from ..options import AUTO, Options
from ..pairwise.driver.optimizer_steps import OptimizerSteps, mixers_of, warn_of_ungossiped
from .mixer import GroupMixer

_DDP_SIGNATURE = inspect.signature(DistributedDataParallel)
_DDP_ATTRIBUTES = {
    "device_ids": None,
    "output_device": None,
    "dim": 0,
    "broadcast_buffers": True,
    "forward_sync_buffers": True,
    "find_unused_parameters": False,
    "gradient_as_bucket_view": False,
    "static_graph": False,
    "mixed_precision": None,
    "logger": None,
    "require_backward_grad_sync": True,
    "require_forward_param_sync": True,
    "use_side_stream_for_tensor_copies": False,
}
"""Scripts read and set these on DDP. Only ``device_ids`` changes anything here."""


class GossipDataParallel(DistributedDataParallel):
    """A ``DistributedDataParallel`` whose ranks gossip their parameters, each at its own pace.

    The constructor is collective, and copies the first rank's parameters and buffers. After that, the ``step()`` of any
    optimizer that holds some of the model's parameters also mixes those with the neighbours', and waits for nobody.

    Multiply DDP's lr by the square root of the number of ranks for Adam or AdamW, and by 1.4 for SGD. The ranks'
    weights and gradients differ, so they must agree on any value that steers the loop, such as the metric for early
    stopping: ``dist.broadcast(metric, 0)``.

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
        nn.Module.__init__(self)  # DDP's own constructor would set up the all-reduce.
        named = {name: options.pop(name) for name in options.keys() & _DDP_SIGNATURE.parameters.keys()}
        given = _DDP_SIGNATURE.bind(module, *args, **named).arguments
        for name in ("mixed_precision", "device_mesh"):
            if given.get(name) is not None:
                raise ValueError(f"GossipDataParallel has no {name}: use torch.autocast, and pass a process_group")
        if options.setdefault("period", AUTO) != AUTO:
            raise ValueError("GossipDataParallel is always asynchronous. For a fixed period, use GradientPush.wrap")
        options |= {name: given[name] for name in given.keys() & {"process_group", "init_sync"}}
        options.setdefault("wire_bits", 2)
        self.module = module
        self._mixer: GroupMixer | None = GroupMixer(module, Options.for_wrapping(**options))
        self._steps: OptimizerSteps | None = self._mixer.start(module)
        self._set_ddp_attributes(given)

    def _set_ddp_attributes(self, given: dict[str, Any]) -> None:
        Joinable.__init__(self)
        for name, default in _DDP_ATTRIBUTES.items():
            # Since torch 2.13 the two options for buffers are one attribute, which a default must not overwrite.
            if given.get(name) is not None or not hasattr(self, name):
                setattr(self, name, default if given.get(name) is None else given[name])
        if self.device_ids and self.output_device is None:
            self.output_device = self.device_ids[0]
        self.process_group: Any = given.get("process_group") or dist.group.WORLD
        self.parameters_to_ignore = set(getattr(self.module, "_ddp_params_and_buffers_to_ignore", ()))

    def forward(self, *inputs: Any, **kwargs: Any) -> Any:
        """Call the module, with the inputs moved to the device in ``device_ids`` if there is one."""
        if self._mixer:
            self._mixer.note_forward()
        if self.device_ids and (inputs or kwargs):
            (inputs,), (kwargs,) = _to_kwargs(inputs, kwargs, self.device, False)
        return self.module(*inputs, **kwargs)

    @property
    def device(self) -> torch.device:
        """The device of the first parameter."""
        return next(self.parameters()).device

    @property
    def device_type(self) -> str:
        """The type of ``device``."""
        return self.device.type

    def no_sync(self) -> AbstractContextManager[None]:  # type: ignore[override]
        """Accumulate gradients as under DDP. Backward never communicates here, so the block is optional."""
        return self._steps.watch.accumulating() if self._steps else nullcontext()

    def synchronize(self, *, buffers: str | None = None, averaged: bool = False) -> None:
        """Give every rank the mean of the ranks' models. This is collective.

        Args:
            buffers: ``"mean"`` averages your own buffers, which otherwise become the first rank's, as under DDP.
            averaged: take the mean of the ranks' ``z_hat`` instead. It needs ``average=True``.
        """
        if self._steps:
            self._steps.watch.warn_if_trained()
        self._gossiping().node.synchronize(self.module, buffers, averaged)

    def close(self) -> None:
        """End this wrapper's gossip on this rank, at once. The model stays as it is, and any other ranks go on."""
        if self._steps:
            self._steps.close()
        self._mixer = self._steps = None

    def job_steps(
        self, total: int, every: int | None = None, scheduler: Any = None, start: int | None = None
    ) -> Iterator[int]:
        """Yield the job's step numbers, of which a slow rank skips some. See ``GradientPush.job_steps``."""
        return self._gossiping().node.job_steps(total, every, scheduler, start)

    def averaged(self) -> AbstractContextManager[None]:
        """Return a block in which the parameters hold ``z_hat``. It needs ``average=True``."""
        return self._gossiping().node.averaged()

    @contextmanager
    def join(
        self, divide_by_initial_world_size: bool = True, enable: bool = True, throw_on_early_termination: bool = False
    ) -> Iterator[None]:
        """Let the ranks take different numbers of steps in a ``with`` block, after which all have the same model.

        The block is collective, and its end costs a ``synchronize()``.

        Args:
            divide_by_initial_world_size: with True, a finished rank goes on exchanging, and so counts as one whose
                gradients are zero. With False it only waits, and then takes the others' model.
            enable: with False, the block does nothing.
            throw_on_early_termination: this must be False.

        Raises:
            ValueError: for ``throw_on_early_termination``, which needs a collective in each step.
        """
        _refuse_throwing(enable and throw_on_early_termination)
        if not (enable and self._mixer):
            yield
            return
        with self._mixer.relaying() if divide_by_initial_world_size else nullcontext():
            yield
        self._end_join()

    def _end_join(self) -> None:
        if self._mixer:
            self._mixer.end_join(self.module)

    def join_hook(self, **kwargs: Any) -> JoinHook:
        """Return the hook for torch's ``Join``, which then acts as ``join(divide_by_initial_world_size=False)``."""
        return _JoinHook(self)

    @property
    def join_device(self) -> torch.device:
        """The device for ``Join``'s own collective. ``Join`` reads this once it has stored its arguments."""
        _refuse_throwing(self._join_config.enable and self._join_config.throw_on_early_termination)
        return self.device

    # DDP's own versions of the methods below need its all-reduce.

    def register_comm_hook(self, state: object, hook: object) -> None:
        """Do nothing, as there is no all-reduce to hook."""

    def will_sync_module_buffers(self) -> bool:
        """Return False, as no forward pass broadcasts buffers."""
        return False

    def _set_static_graph(self) -> None:
        self.static_graph = True

    def _get_ddp_logging_data(self) -> dict[str, Any]:
        return {}

    def _do_nothing(self, *args: Any, **kwargs: Any) -> None:
        pass

    _register_builtin_comm_hook = _set_ddp_runtime_logging_sample_rate = _remove_autograd_hooks = _do_nothing

    def _register_fused_optim(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise ValueError("a fused optimizer runs inside DDP's all-reduce, and there is none: call optimizer.step()")

    def _gossiping(self) -> GroupMixer:
        if self._mixer is None:
            raise RuntimeError(
                "this GossipDataParallel model is closed, or is a copy, and only the original gossips. To gossip "
                "again, wrap its module anew on every rank"
            )
        return self._mixer

    def __getstate__(self) -> dict[str, Any]:
        """Leave the gossip out, so that a copy such as an EMA model only computes."""
        return nn.Module.__getstate__(self) | {"_mixer": None, "_steps": None, "process_group": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        nn.Module.__setstate__(self, state | {"_mixer": None, "_steps": None})
        self._set_ddp_attributes({})  # Older pickles lack them.
        if dist.is_initialized() and dist.get_world_size() > 1:
            warn_of_ungossiped(
                self,
                self.module,
                "belongs to a copy of a GossipDataParallel model, and only the original gossips, so this rank is "
                "training by itself. Wrap the copy on every rank: GossipDataParallel(copy.module)",
            )


class _JoinHook(JoinHook):
    def __init__(self, model: GossipDataParallel) -> None:
        self._model = model

    def post_hook(self, is_last_joiner: bool) -> None:
        self._model._end_join()


def _refuse_throwing(is_asked_for: bool) -> None:
    if is_asked_for:
        raise ValueError(
            "throw_on_early_termination needs a collective in each step, which makes all ranks wait for the slowest. "
            "Leave it out, or give every rank the same number of batches"
        )


def node_behind(source: Any) -> Node:
    """Return the node of a GradientPush, of a GossipDataParallel model, or of a plain optimizer for such a model."""
    source = innermost(source) if not isinstance(source, nn.Module) else getattr(source, "_orig_mod", source)
    if isinstance(source, GossipDataParallel):
        return source._gossiping().node
    if isinstance(source, GradientPush) or not isinstance(source, torch.optim.Optimizer):
        return node_of(source)
    nodes = [mixer.node for mixer in mixers_of(source) if isinstance(mixer, GroupMixer)]
    if len(nodes) != 1:
        raise TypeError(
            f"expected a GradientPush, or an optimizer for one GossipDataParallel model, got {type(source).__name__} "
            f"for {len(nodes)} such models: use GradientPush.wrap(optimizer), or put the whole model in one wrapper. "
            "With Site, save the model and the optimizer as you would without it"
        )
    return nodes[0]
