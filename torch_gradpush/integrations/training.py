"""What both frameworks need: the consensus model on demand, every rank's state, the gap, and stopping at one step."""

import math
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch

from ..job.consensus import averaging, model_state
from ..job.pace.max_gossip import MaxGossip
from ..job.state.state_dict import made_portable
from ..monitor import ConsensusMonitor
from ..optimizer import GradientPush, node_of

_FORMAT = 1
_SHOWING = "forming the consensus model"


def check_options(options: dict[str, Any]) -> None:
    """Raise now what ``wrap`` would raise only when training starts."""
    _check_fixed_ranks(GradientPush.wrap(torch.optim.SGD([torch.zeros(1, device="cpu")]), **options))


def gossiping(optimizer: torch.optim.Optimizer, options: dict[str, Any]) -> GradientPush:
    if not optimizer.param_groups:
        raise ValueError("there is no optimizer, so there is nothing to gossip: return one from configure_optimizers")
    if not isinstance(optimizer, GradientPush):
        return GradientPush.wrap(optimizer, **options)
    if options:
        raise ValueError(f"the optimizer is already a GradientPush, so give it the options {', '.join(options)} itself")
    _check_fixed_ranks(optimizer)
    return optimizer


def _check_fixed_ranks(optimizer: GradientPush) -> None:
    options = node_of(optimizer).options
    if options.streamed:
        raise ValueError(
            'period="auto" does not work under a framework, which needs all ranks to stop at one step on a signal. Use '
            "delay=1, or write the loop yourself with job_steps()"
        )
    if options.tolerates_deaths or options.simulated:
        raise ValueError(
            'the framework\'s own collectives need all of its ranks, so backend= and on_peer_failure="continue" cannot '
            "work under it. Restart from its checkpoints, or write the loop yourself"
        )


class Training:
    """One run of a framework's loop. Evaluating and saving leave the ranks' own weights as they were."""

    def __init__(self, model: torch.nn.Module, optimizers: list[GradientPush]) -> None:
        self.model, self.optimizers = model, optimizers
        self._nodes = [node_of(optimizer) for optimizer in optimizers]
        self._own: dict[str, Any] | None = None  # this rank's tensors, while the model shows the consensus
        self._monitor: ConsensusMonitor | None = None
        self._points = _Points()
        self._signals: MaxGossip | None = None
        self._watching = ExitStack()
        self._signalled = [False, False]

    def start(self, log_every: int) -> None:
        """Collective. Call it after any resume."""
        for optimizer in self.optimizers:
            optimizer.connect(self.model)
        if log_every:
            self._monitor = ConsensusMonitor(self.optimizers[0], self._points, log_every)
        self._signals = self._watching.enter_context(self._nodes[0].gossiping_max(self._signalled_steps))

    def stop_watching(self, cleanly: bool = True) -> None:
        """Collective if ``cleanly``. After an exception the peers may never answer."""
        monitor, self._monitor = self._monitor, None
        signals, self._signals = self._signals, None
        self._watching.close()
        if signals and cleanly:
            signals.finish()
        if monitor:
            monitor.__exit__(None if cleanly else Exception)

    def finish(self) -> None:
        """Collective: leave the consensus model on every rank."""
        self.stop_watching()
        for optimizer in self.optimizers:
            optimizer.synchronize(self.model, buffers="mean")

    def new_points(self) -> Iterator[tuple[int, dict[str, float]]]:
        """The monitor's finished measurements, on the first rank, with their steps."""
        while self._points.finished:
            yield self._points.finished.popleft()

    # Signals reach the ranks at different moments, or only some of them.

    def signal(self, which: int = 0) -> None:
        """Safe in a signal handler."""
        self._signalled[which] = True

    def is_due(self, which: int = 0) -> bool:
        """Whether some rank has had that signal. It turns true on all ranks after the same step."""
        signals = self._signals
        return signals is not None and self._nodes[0].steps >= signals.horizon - signals.values[which]

    def _signalled_steps(self) -> list[float]:
        """They are negated, so that the earliest wins."""
        return [-self._nodes[0].steps if signalled else -math.inf for signalled in self._signalled]

    # The consensus model, and each rank's own state.

    @contextmanager
    def consensus(self) -> Iterator[None]:
        """Collective. In the block, the model has ``z_bar`` and the mean of the buffers."""
        if self._own is not None:
            yield
            return
        own = self._own_tensors()
        with ExitStack() as stack:
            for node in self._nodes:
                stack.enter_context(node.showing_consensus(_SHOWING))
            stack.callback(self._set_buffers, own["buffers"])
            stack.callback(setattr, self, "_own", None)
            self._own = own
            slots = model_state.slots_of(self.model)
            model_state.unify(self._nodes[0].ranks, slots, averaging.averaged(slots, "mean"), _SHOWING)
            yield

    def own_state(self, **extra: Any) -> dict[str, Any]:
        """All that this rank needs to resume exactly. docs/frameworks.md describes it."""
        states = [optimizer.state_dict() for optimizer in self.optimizers]
        size = self._nodes[0].ranks.size
        return {"format": _FORMAT, "ranks": size, "optimizers": states, **(self._own or self._own_tensors()), **extra}

    def resume(self, own: dict[str, Any] | None) -> bool:
        """Collective: load ``own_state`` if every rank has one from a run of this size, and say whether they had."""
        if own and own["format"] > _FORMAT:
            raise ValueError(f"the checkpoint's gossip state has format {own['format']}: upgrade torch-gradpush")
        ranks = self._nodes[0].ranks
        usable = ranks.gather(own is not None and own["ranks"] == ranks.size, "resuming")
        if own is None or not all(usable.values()):
            return False
        for optimizer, node, state, params in zip(self.optimizers, self._nodes, own["optimizers"], own["params"]):
            optimizer.load_state_dict(state)
            for param, value in zip(node.params, params):
                param.detach().copy_(value)
        self._set_buffers(own["buffers"])
        return True

    def _own_tensors(self) -> dict[str, Any]:
        buffers = {name: model_state.snapshot(slot) for name, slot in model_state.slots_of(self.model).items()}
        params = [[param.detach().to("cpu", copy=True) for param in node.params] for node in self._nodes]
        return {"params": params, "buffers": buffers}

    def _set_buffers(self, values: dict[str, torch.Tensor]) -> None:
        for name, slot in model_state.slots_of(self.model).items():
            # A cache that has grown in the meantime must stay as its module believes it to be.
            if name in values and (slot.persistent or (slot.dense and slot.tensor.shape == values[name].shape)):
                model_state.overwrite(slot, values[name])


def portable_state(optimizer: GradientPush, wrapped_here: bool) -> dict[str, Any]:
    """A state that goes with the consensus model, for the user's own optimizer, at any world size or without gossip."""
    base = node_of(optimizer).replica.base
    if wrapped_here and base:
        return base.state_dict()
    return made_portable(optimizer.state_dict())


class _Points:
    """Stands in for a SummaryWriter, so that the framework's loggers are called from the training thread only."""

    def __init__(self) -> None:
        self.finished: deque[tuple[int, dict[str, float]]] = deque()
        self._step, self._scalars = 0, dict[str, float]()

    def add_scalar(self, tag: str, value: float, step: int) -> None:
        self._step, self._scalars[tag] = step, value

    def flush(self) -> None:
        self.finished.append((self._step, self._scalars))
        self._scalars = {}
