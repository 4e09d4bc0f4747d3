"""Stopping all ranks together when some of them get a signal."""

import signal
from contextlib import ExitStack, closing

import torch

from ..parallel import GossipDataParallel, node_behind
from .loaders import protect_workers
from .signals import Handlers, Signals
from .turns import Turns


class Preemption:
    """A block in which a SIGTERM on any rank makes ``should_stop()`` true on all, so that they can save together.

    Entering and leaving the block are collective. Once the ranks have stopped, later SIGTERMs are ignored, so that the
    save can finish.

    Args:
        optimizer: the GradientPush, or a ``GossipDataParallel`` model or its optimizer.
        *loaders: the DataLoaders in use. Their workers would otherwise die of the signal, and take the rank with them.

    Raises:
        ValueError: if the job goes on without lost ranks, where a pre-empted rank can simply exit.

    Example:
        >>> from torch_gradpush import GradientPush
        >>> optimizer = GradientPush([torch.zeros(3)], lr=0.1)
        >>> with Preemption(optimizer) as preemption:
        ...     for step in optimizer.job_steps(3):
        ...         optimizer.step()
        ...         if preemption.should_stop():
        ...             break
    """

    def __init__(self, optimizer: torch.optim.Optimizer | GossipDataParallel, *loaders: object) -> None:
        self._node = node_behind(optimizer)
        if self._node.options.tolerates_deaths:
            raise ValueError(
                'with on_peer_failure="continue" or Elastic, the job goes on without a pre-empted rank, so leave '
                "Preemption out, and save at regular steps"
            )
        for loader in loaders:
            protect_workers(loader)
        self._handlers, self._stack = Handlers([signal.SIGTERM]), ExitStack()
        self._signals: Signals | None = None
        self._has_stopped = False

    def __enter__(self) -> "Preemption":
        with ExitStack() as stack:
            stack.callback(self._restore_handlers)
            self._handlers.install()
            self._node.agree("Preemption")
            self._turns, self._stops_before = Turns(self._node), self._node.engine.stops_met_in_join
            position = (lambda: self._turns.count) if self._node.options.asynchronous else None
            self._signals = stack.enter_context(closing(Signals(self._node, self._handlers, position)))
            self._stack = stack.pop_all()
        return self

    def _restore_handlers(self) -> None:
        if not self._has_stopped:
            self._handlers.restore()

    def should_stop(self) -> bool:
        """Return whether to leave the loop now. Call it after every step. After the block, it tells why that ended."""
        if self._signals and not self._has_stopped:
            self._turns.advance()
            self._has_stopped = self._has_met_a_stop() or bool(self._signals.due())
        return self._has_stopped

    def _has_met_a_stop(self) -> bool:
        return self._node.engine.stops_met_in_join > self._stops_before

    def __exit__(self, kind: object, *exception: object) -> None:
        signals, self._signals = self._signals, None
        with self._stack:
            if signals and kind is None:  # After an exception, the peers may never answer.
                self._has_stopped = self._has_stopped or self._has_met_a_stop() or bool(signals.wait_for_all())
                signals.finish()
