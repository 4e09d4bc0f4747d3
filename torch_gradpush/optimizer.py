"""The optimizer class, which implements torch's optimizer interface on top of a ``Node``."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from datetime import timedelta
from functools import partial
from typing import Any, NoReturn

import torch
import torch.distributed as dist
from torch.optim.optimizer import ParamsT

from .backends.elastic.rendezvous import Elastic
from .backends.simulated import Simulated
from .job.node import Node
from .job.state.groups import ParameterGroups
from .job.watch import bases, ddp
from .job.watch.base_watch import BaseWatch
from .job.watch.collectives import CollectiveWatch
from .job.watch.cuda_graphs import refuse_capture
from .job.watch.overshoot import OvershootWatch
from .options import DEFAULT_TIMEOUT, Options
from .pairwise.group.engine import PairwiseEngine
from .synchronous.engine import SynchronousEngine
from .topology import Topology

_SET_BY_SCALER = ("found_inf", "grad_scale")


class GradientPush(torch.optim.Optimizer):
    """Stochastic gradient-push: SGD that gossips parameters over a directed graph instead of all-reducing gradients.

    Each parameter holds ``z`` and has a push-sum weight ``y``, 1 at first. With ``x = y z``, step ``k`` does::

        x <- x - lr / (1 + lr_decay (k - 1)) * (grad + weight_decay z)
        keep x/d and y/d, and send the same to each of the d - 1 out-neighbours
        add the shares received;  z <- x / y
        z_hat <- z_hat + 2 / (k + 1) (z - z_hat)

    The constructor is not collective. To gossip around another optimizer, use ``GradientPush.wrap``.

    Args:
        params: the parameters or groups. A group may set ``lr``, ``weight_decay``, ``lr_decay``,
            ``strong_convexity`` and ``period``.
        lr: the first stepsize.
        weight_decay: the L2 penalty.
        lr_decay: None means the initial ``lr * mu / 4``, the paper's ``4 / (mu k)`` tail, and ``k`` starts again when
            ``mu`` changes. 0 keeps the step constant.
        strong_convexity: ``mu``, by default each group's own ``weight_decay``. It is averaged over the ranks.
        topology: the graphs to send over, as a name or a ``Topology``. The default is ``"exponential"``.
        process_group: the ranks that gossip. The default group is looked up at first use.
        backend: ``Simulated(nodes=n)`` runs all nodes in this process. ``Elastic(url)`` lets ranks come and go.
        init_sync: whether a fresh run starts from the first rank's parameters. The default is True.
        average: whether to keep ``z_hat``, for ``averaged()``.
        timeout: the seconds to wait for a peer, while no bytes move, before raising ``PeerError``.
        delay: mix shares this many steps after they were sent, so that they travel during compute.
        period: push only on every ``period``-th step. With ``"auto"``, ``step()`` never waits: each pair of
            neighbours exchanges chunks as fast as its link allows, and every rank steps at its own pace.
        wire_dtype: send ``torch.bfloat16`` or ``torch.float16``. The sender keeps the rounding error.
        wire_bits: quantize to 2, 4 or 8 bits an element. Below 8, a message holds the change since the last.
        tracking: cancel the drift that non-IID data causes. With ``period="auto"`` each rank learns its drift from
            the exchanges. Otherwise it steps along a gossiped mean gradient (Push-DIGing), at twice the bytes.
        on_peer_failure: ``"raise"``, or ``"continue"`` among the rest when ranks die or fall silent.
        total_steps: with ``period="auto"``, the steps in this rank's loop. A rank then waits while its share of them is
            more than 1% ahead of the slowest rank's, so that no rank's data is forgotten.

    Raises:
        ValueError: if an argument is wrong, or two options cannot be combined.

    Example:
        >>> model = torch.nn.Linear(4, 1)
        >>> optimizer = GradientPush(model.parameters(), lr=0.5, weight_decay=1e-2)
        >>> model(torch.ones(4)).sum().backward()
        >>> optimizer.step()
    """

    # This flag makes GradScaler call step() after an overflow too, so that this rank's peers are not left waiting.
    _step_supports_amp_scaling = True

    def __init__(
        self,
        params: ParamsT,
        lr: float,
        weight_decay: float = 0.0,
        *,
        lr_decay: float | None = None,
        strong_convexity: float | None = None,
        topology: Topology | str = "exponential",
        process_group: dist.ProcessGroup | None = None,
        backend: Simulated | Elastic | None = None,
        init_sync: bool = True,
        average: bool = True,
        timeout: float | timedelta = DEFAULT_TIMEOUT,
        delay: int = 0,
        period: int | str = 1,
        wire_dtype: torch.dtype | None = None,
        wire_bits: int | None = None,
        tracking: bool = False,
        on_peer_failure: str = "raise",
        total_steps: int | None = None,
    ) -> None:
        options = Options.checked(
            topology,
            timeout,
            period,
            strong_convexity=strong_convexity,
            process_group=process_group,
            backend=backend,
            init_sync=init_sync,
            average=average,
            delay=delay,
            wire_dtype=wire_dtype,
            wire_bits=wire_bits,
            tracking=tracking,
            on_peer_failure=on_peer_failure,
            total_steps=total_steps,
        )
        self._attach(options, None, period)
        defaults = {"lr": lr, "weight_decay": weight_decay, "lr_decay": lr_decay, "period": self._groups.period}
        super().__init__(params, defaults)

    @classmethod
    def wrap(
        cls,
        base: torch.optim.Optimizer,
        *,
        topology: Topology | str = "exponential",
        average: bool = False,
        timeout: float | timedelta = DEFAULT_TIMEOUT,
        period: int | str = 1,
        **options: Any,
    ) -> "GradientPush":
        """Gossip around another optimizer, such as AdamW.

        Use the result in place of ``base``, and leave DDP out. Each ``step()`` adds the base's update to ``x`` and then
        gossips. The base's state, such as momentum, stays on its rank. The two optimizers share their ``param_groups``,
        so a scheduler may be built on either. This call is not collective.

        For slow links or hosts of different speeds, pass ``period="auto", wire_bits=2``. If the ranks hold different
        classes, try ``tracking=True``.

        Args:
            base: a first-order optimizer over the model's parameters.
            topology: the graphs to send over, as a name or a ``Topology``.
            average: whether to keep ``z_hat``, for ``averaged()``.
            timeout: the seconds to wait for a peer, while no bytes move, before raising ``PeerError``.
            period: push only on every ``period``-th step. With ``"auto"``, ``step()`` never waits, and every rank
                steps at its own pace.
            **options: the constructor's other options. ``wire_bits`` (2, 4 or 8) quantizes what is sent, and
                ``wire_dtype`` rounds it to 16 bits. ``delay`` lets a share travel for so many steps. ``tracking``
                cancels the drift from non-IID data. ``process_group`` or ``backend`` chooses the ranks.
                ``init_sync=False`` keeps each rank's own start, and ``on_peer_failure="continue"`` goes on without
                lost ranks. ``total_steps`` keeps asynchronous ranks' progress together.

        Returns:
            The wrapper. It passes on the base's ``state``, and its other methods and attributes.

        Raises:
            TypeError: if ``base`` is not an optimizer, or an option is unknown.
            ValueError: if ``base`` cannot be wrapped, or two options cannot be combined.

        Example:
            >>> model = torch.nn.Linear(4, 1)
            >>> optimizer = GradientPush.wrap(torch.optim.AdamW(model.parameters()), period="auto", wire_bits=2)
            >>> steps_done = optimizer.connect(model)
            >>> for step in optimizer.job_steps(10):
            ...     optimizer.zero_grad()
            ...     model(torch.ones(4)).sum().backward()
            ...     optimizer.step()
            >>> optimizer.synchronize(model)
        """
        bases.check_base(base)
        checked = Options.for_wrapping(topology, timeout, period, average=average, **options)
        self = cls.__new__(cls)
        self.__setstate__({"defaults": base.defaults, "_options": checked, "_base": base, "_period": period})
        return self

    def _attach(self, options: Options, base: torch.optim.Optimizer | None, period: int | str) -> None:
        self._groups = ParameterGroups(options, period, base)
        self._watch = BaseWatch(base, options.has_peers) if base else None
        self._overshoot = OvershootWatch()
        engine = PairwiseEngine if options.asynchronous else SynchronousEngine
        collectives = CollectiveWatch(options.process_group)
        step_base = partial(self._watch.step, collectives) if self._watch else None
        self._node = Node(options, self._groups, engine(options, self._groups, step_base), collectives)

    @property
    def param_groups(self) -> list[dict[str, Any]]:
        """The parameter groups. A wrapper shares its base's."""
        return self._groups.all

    @param_groups.setter
    def param_groups(self, groups: list[dict[str, Any]]) -> None:
        self._groups.replace(groups)

    @property
    def state(self) -> Any:
        """The per-parameter state. A wrapper gives its base's, so moments can be read and reset through it."""
        return (self._groups.base or self._node.replica).state

    @state.setter
    def state(self, state: Any) -> None:
        if self._groups.base:
            self._groups.base.state = state
        else:
            self._node.replica.replace_state(state)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a group of parameters, which with ``init_sync`` start from the first rank's values.

        Every rank must add it before the same step, which is then collective.

        Args:
            param_group: the parameters and their options, as in torch.

        Raises:
            ValueError: if the group cannot be gossiped. It is then not added.
        """
        if self._groups.base:
            self._groups.base.add_param_group(param_group)
        else:
            super().add_param_group(param_group)
        try:
            self._groups.check()
        except (ValueError, MemoryError):
            self.param_groups.pop()
            raise

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take the local step, and gossip with this step's peers.

        The first call is collective, unless ``connect`` came before. In the synchronous modes every rank must take the
        same number of steps, except inside ``join()``. With ``period="auto"`` this call waits for nobody.

        Args:
            closure: a function that computes the gradients and returns the loss.

        Returns:
            The closure's loss, or None.

        Raises:
            FloatingPointError: if the update is not finite. It is then not sent.
            PeerError: if a peer is dead, frozen or out of step.
            ValueError: if the ranks' models or options differ.
        """
        return self._step(closure)

    # This decorator cannot go on step() itself, where torch 2.6 would strip it along with ``self``.
    @torch.compiler.disable
    def _step(self, closure: Callable[[], Any] | None) -> Any:
        node, loss = self._node, None
        found_inf, scale = vars(self).get("found_inf"), vars(self).get("grad_scale")
        try:
            refuse_capture()
            if closure:
                node.prepare_step()  # The ranks agree first, so that the closure sees the first rank's weights.
                with torch.enable_grad():
                    loss = closure()
            node.engine.review_gradients(altered=found_inf is not None)
            node.prepare_step()
            overflowed = bool(found_inf)
            if scale is not None and not overflowed:
                for gradient in (param.grad for param in node.params if param.grad is not None):
                    gradient.detach().div_(scale.to(gradient.device).view(()))
            node.step(has_local_step=not overflowed)
        except BaseException:
            # GradScaler removes these attributes only after a step that returns, and would multiply a leftover into the
            # next.
            for name in _SET_BY_SCALER:
                vars(self).pop(name, None)
            raise
        if self._watch:
            self._watch.after_step()
        elif not overflowed and (node.engine.params[0].is_cpu or not node.options.asynchronous):
            self._overshoot.note_step(node.engine.params)  # An asynchronous step must never wait for a device.
        return loss

    def zero_grad(self, set_to_none: bool = True) -> None:
        """Reset the gradients, as in torch. This is not collective.

        Args:
            set_to_none: whether to free the gradients instead of filling them with zeros.
        """
        if self._groups.base is None:
            super().zero_grad(set_to_none)
        elif set_to_none:
            self._groups.base.zero_grad()
        else:
            self._groups.base.zero_grad(set_to_none=False)

    def __getattr__(self, name: str) -> Any:
        """Pass on a wrapped optimizer's other methods and attributes."""
        # Frameworks unwrap an optimizer through an attribute called "optimizer", which would skip the gossip.
        hidden = name.startswith("_") or name in (*_SET_BY_SCALER, "optimizer")
        if hidden or self._watch is None:
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        return self._watch.attribute(name)

    def connect(self, model: torch.nn.Module | Mapping[str, torch.Tensor] | None) -> int:
        """Connect to the other ranks, and start from the first one's parameters and buffers, as DDP does.

        This is collective. A resumed run keeps the state that each rank has loaded, and ``init_sync=False`` copies
        nothing. With ``Elastic``, a rank that finds the job running takes a peer's parameters, buffers and state.

        Args:
            model: the module, or a dict of its buffers. With None, only the optimizer's parameters are copied.

        Returns:
            The number of steps that the job has taken so far.

        Raises:
            PeerError: if a rank does not come within ``timeout``.
            ValueError: if the ranks' models or options differ.
        """
        return self._node.connect(model)

    @property
    def rank(self) -> int:
        """This process's present position among ``world_size``. The first use is collective, before ``connect``."""
        return self._node.ranks.rank

    @property
    def world_size(self) -> int:
        """The present number of nodes in the graph. The first use is collective, before ``connect``."""
        return self._node.ranks.size

    def push_sum_weight(self, param: torch.Tensor) -> torch.Tensor:
        """Return a copy of a parameter's push-sum weight ``y``. This is not collective.

        Args:
            param: one of this optimizer's parameters.

        Returns:
            A float64 scalar, or in a simulation a vector with an entry for each node.

        Raises:
            ValueError: if this optimizer does not hold ``param``.
        """
        node = self._node
        node.build()
        if param not in set(node.params):
            raise ValueError("that tensor is not one of this optimizer's parameters")
        weight = node.replica.weight_of(param)
        return weight if self._node.options.simulated else weight[0]

    def consensus_gap(self) -> float:
        """Measure how far apart the ranks' parameters are.

        This is collective, and costs an all-reduce of the model. ``ConsensusMonitor`` is far cheaper.

        Returns:
            ``max_i ||z_i - z_bar||`` over all parameters, where ``z_bar = sum x / sum y``.
        """
        return self._node.consensus_gap()

    def synchronize(
        self,
        model: torch.nn.Module | Mapping[str, torch.Tensor] | None = None,
        *,
        buffers: str | None = None,
        averaged: bool = False,
    ) -> None:
        """Give every rank the same model: the consensus parameters ``z_bar``, with ``y = 1``.

        This is collective, and costs about one all-reduce. Call it before you evaluate or export. Frozen parameters and
        normalization statistics become the ranks' mean, and other buffers the first rank's, as under DDP.

        Args:
            model: the module whose buffers and frozen parameters should become equal too. In a simulation, pass the
                stacked buffers from ``stack_module_state``.
            buffers: ``"mean"`` averages your own buffers too. None is the same as ``"first"``.
            averaged: give the parameters the mean of the ranks' ``z_hat`` in place of ``z_bar``. On a convex problem
                that is the model to export. Any further training goes on from there.

        Raises:
            ValueError: if ``buffers`` is anything else.
            RuntimeError: for ``averaged``, if the optimizer was built with ``average=False``.
        """
        self._node.synchronize(model, buffers, averaged)

    @contextmanager
    def averaged(self) -> Iterator[None]:
        """Make the parameters hold ``z_hat`` during a ``with`` block. This is not collective.

        ``z_hat`` is the weighted average of this rank's iterates, which the paper's theorem is about.

        Raises:
            RuntimeError: if the optimizer was built with ``average=False``.

        Example:
            >>> model = torch.nn.Linear(4, 1)
            >>> optimizer = GradientPush(model.parameters(), lr=0.5)
            >>> with optimizer.averaged():
            ...     predictions = model(torch.ones(4))
        """
        with self._node.averaged():
            yield

    @contextmanager
    def join(self) -> Iterator[None]:
        """Let the ranks take different numbers of steps in a ``with`` block.

        The block is collective. A rank that reaches its end goes on gossiping until all ranks have.

        Raises:
            ValueError: if the job goes on without lost ranks, whose survivors could disagree on when to stop.
        """
        if self._node.options.tolerates_deaths:
            raise ValueError(
                'join() cannot be combined with on_peer_failure="continue" or Elastic: a death could leave the '
                "survivors with different ideas of when to stop. Give every rank the same number of steps"
            )
        with self._node.join():
            yield

    def job_steps(
        self, total: int, every: int | None = None, scheduler: Any = None, start: int | None = None
    ) -> Iterator[int]:
        """Yield the numbers of the job's steps, from where it is up to ``total``. Call ``step()`` once for each.

        With ``period="auto"`` they are the fastest rank's count, so a slower rank skips some, and all ranks finish
        within about a step of each other. Any rank may leave the loop early.

        Args:
            total: the last number, which no rank skips.
            every: no rank skips a multiple of this, so collectives can go there.
            scheduler: an lr scheduler to move to each number. Do not call its ``step()`` yourself.
            start: the steps already done, if a checkpoint of your own says so. Passing it is collective.
        """
        return self._node.job_steps(total, every, scheduler, start)

    def join_hook(self, **kwargs: Any) -> NoReturn:
        """Refuse ``torch.distributed.algorithms.Join``, which calls this method."""
        raise RuntimeError(ddp.DDP_JOIN)

    def state_dict(self) -> dict[str, Any]:
        """Return a copy of this rank's state, with its rounds in flight.

        This is not collective, but it waits for the shares on their way here. Each rank's state is different, so save
        them all, or use ``save_checkpoint``.

        Returns:
            A dict in torch's layout, which docs/formats.md describes.
        """
        for hook in self._optimizer_state_dict_pre_hooks.values():
            hook(self)
        packed = self._node.state_dict()
        for post_hook in self._optimizer_state_dict_post_hooks.values():
            packed = post_hook(self, packed) or packed
        return packed

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Load this rank's state.

        All ranks must load before the same step, which is then collective and checks that their states fit together.

        Args:
            state_dict: the result of ``state_dict()``. A wrapper also takes its base optimizer's own.

        Raises:
            ValueError: if the state is another model's or another optimizer's. Nothing is then changed.
        """
        self._node.check_not_averaged("load_state_dict()")
        for hook in self._optimizer_load_state_dict_pre_hooks.values():
            state_dict = hook(self, state_dict.copy()) or state_dict
        self._node.load_state_dict(state_dict)
        for post_hook in self._optimizer_load_state_dict_post_hooks.values():
            post_hook(self)

    def __getstate__(self) -> dict[str, Any]:
        return {
            "defaults": self.defaults,
            "_options": self._node.options,
            "_base": self._groups.base,
            "_period": self._groups.period,
            "_groups": self._groups.all,
            "_state": self._node.state_dict(),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._attach(state["_options"], state["_base"], state["_period"])
        # torch adds a key to the defaults here, which must not reach a base optimizer that does not know it.
        super().__setstate__({"defaults": {}})
        self.defaults = state["defaults"]
        if "_groups" in state:
            self._groups.replace(state["_groups"])
            self._groups.drop_ignored_options()
        else:
            self._node.take_state_from_base()
        self._groups.check()
        if "_state" in state:
            self._node.load_state_dict(state["_state"])


def innermost(optimizer: Any) -> Any:
    """Return the optimizer behind the wrappers of Lightning and Accelerate."""
    return innermost(optimizer.optimizer) if hasattr(optimizer, "optimizer") else optimizer


def unwrap(optimizer: Any) -> GradientPush:
    """Return the GradientPush behind a framework's wrapper, or raise TypeError if there is none."""
    if not isinstance(inner := innermost(optimizer), GradientPush):
        raise TypeError(f"expected a GradientPush, got {type(inner).__name__}: use GradientPush.wrap(optimizer)")
    return inner


def node_of(optimizer: Any) -> Node:
    """Return the optimizer's ``Node``, through which the package's adapters work."""
    return unwrap(optimizer)._node
