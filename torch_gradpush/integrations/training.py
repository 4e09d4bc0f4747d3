"""What both frameworks need: one model whenever they look at it, the consensus gap, and stopping together."""

from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing

import torch

from ..errors import listing
from ..job.consensus import averaging, model_state
from ..monitor import ConsensusMonitor
from ..optimizer import GradientPush, node_of
from ..preemption.signals import Handlers, Signals

_ACTIVITY = "forming the consensus model"


class Training:
    """A framework's loop on one model. Its optimizers may be replaced on the way."""

    def __init__(self, model: torch.nn.Module, handlers: Handlers) -> None:
        self.model, self._handlers = model, handlers
        self.optimizers: list[GradientPush] = []
        self._checksums_when_equal: dict[torch.Tensor, int] = {}
        self._monitor: ConsensusMonitor | None = None
        self._points = _Points()
        self._signals: Signals | None = None
        self._watching = ExitStack()

    def use(self, optimizers: list[GradientPush]) -> None:
        """Collective: switch to these optimizers. All ranks go on from one model, at the start the first rank's."""
        if self.optimizers:
            self.stop_watching()
            self.synchronize()
        self.optimizers = optimizers
        for optimizer in optimizers:
            node_of(optimizer).engine.counter.expect_equal_steps()
            optimizer.connect(self.model)

    def synchronize(self, averages: Sequence[torch.nn.Module] = ()) -> None:
        """Collective: give every rank the same model, and the same running ``averages`` of it.

        If no step has come since the last call, only the tensors that differ cross the network.
        """
        done: set[torch.Tensor] = set()
        for optimizer in self.optimizers:
            node = node_of(optimizer)
            if node.steps and not node.replica.progress.synchronized:
                optimizer.synchronize()
                done.update(node.params)
        ranks = node_of(self.optimizers[0]).ranks
        # A frozen backbone is too large to be compared every time, so it is compared only if its checksums changed.
        changed = ranks.anyone(_checksums(self.model) != self._checksums_when_equal, _ACTIVITY)
        if not changed:
            done.update(self._checksums_when_equal)
        for model in (self.model, *averages):
            slots = model_state.slots_of(model, lambda param: param not in done)
            model_state.unify(ranks, slots, averaging.averaged(slots, "first"), _ACTIVITY)
        if changed:
            self._checksums_when_equal = _checksums(self.model)

    def check_lengths(self, lengths: dict[str, float]) -> None:
        """Collective: raise unless every rank's loop is as long. Else the framework's collectives would not meet."""
        everyone = node_of(self.optimizers[0]).ranks.gather(lengths, "the start of training")
        for name in lengths:
            if len({theirs[name] for theirs in everyone.values()}) > 1:
                counts = listing(f"{theirs[name]} on rank {rank}" for rank, theirs in everyone.items())
                raise ValueError(
                    f"the ranks have different numbers of {name}: {counts}. This integration splits one shared "
                    "dataset. If each host has its own, run a plain trainer on each, with SiteCallback"
                )

    @property
    def is_watching(self) -> bool:
        return self._signals is not None

    def start_watching(self, log_every: int, step: int) -> None:
        """Collective: start the monitor and the handling of signals. Call this after any resume.

        ``step`` is the framework's count.
        """
        self.stop_watching()
        for optimizer in self.optimizers:
            optimizer.connect(None)
        node = node_of(self.optimizers[0])
        if log_every:
            self._points.shift_steps_by(step - node.steps)
            self._monitor = ConsensusMonitor(self.optimizers[0], self._points, log_every)
        self._signals = self._watching.enter_context(closing(Signals(node, self._handlers)))

    def stop_watching(self, cleanly: bool = True) -> None:
        """Stop the monitor and the handling of signals.

        This is collective if ``cleanly``. Pass False after an exception, when the peers may never answer.
        """
        monitor, self._monitor = self._monitor, None
        signals, self._signals = self._signals, None
        with self._watching:
            if signals and cleanly:
                signals.finish()
        if monitor:
            monitor.__exit__(None if cleanly else Exception)

    def new_points(self) -> Iterator[tuple[int, dict[str, float]]]:
        """Yield the monitor's finished measurements with their steps. Only the first rank has any."""
        while self._points.finished:
            yield self._points.finished.popleft()

    def due_signal(self) -> int | None:
        """Return a signal to act on now. All ranks get it together, although asynchronous ones at different steps."""
        return self._signals.due() if self._signals else None

    def wait_for_all(self) -> int | None:
        """Call before any collective. Return the signal to act on in its place, if some ranks will not come to it."""
        return self._signals.wait_for_all() if self._signals else None


def _checksums(model: torch.nn.Module) -> dict[torch.Tensor, int]:
    """Return a checksum for each frozen parameter whose bits can be summed without a copy."""
    return {
        param: int(param.data.view(-1).view(torch.int32).sum(dtype=torch.int32))
        for param in model.parameters()
        if not param.requires_grad and _is_whole_words(param)
    }


def _is_whole_words(param: torch.Tensor) -> bool:
    if torch.nn.parameter.is_lazy(param) or type(param.data) is not torch.Tensor or not model_state.is_dense(param):
        return False
    offset = param.storage_offset() * param.element_size()
    has_values = param.numel() and not param.is_meta
    return bool(has_values and param.is_contiguous() and param.nbytes % 4 == offset % 4 == 0)


class _Points:
    """Stands in for a SummaryWriter, so that the framework's loggers are called from the training thread only."""

    def __init__(self) -> None:
        self.finished: deque[tuple[int, dict[str, float]]] = deque()
        self._offset = self._step = 0
        self._scalars: dict[str, float] = {}

    def shift_steps_by(self, offset: int) -> None:
        self._offset = offset

    def add_scalar(self, tag: str, value: float, step: int) -> None:
        self._step, self._scalars[tag] = step + self._offset, value

    def flush(self) -> None:
        self.finished.append((self._step, self._scalars))
        self._scalars = {}
