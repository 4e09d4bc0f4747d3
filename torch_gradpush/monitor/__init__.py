"""Consensus and traffic in TensorBoard."""

import os
import warnings
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import torch

from ..errors import check_count, check_path
from ..job.consensus.measurement import Monitor, Reading
from ..parallel import GossipDataParallel, node_behind
from ..site import Site, mixer_of, table
from .events import event_file


class ConsensusMonitor:
    """A monitor that logs the consensus gap and the traffic to TensorBoard, as one run for the whole job.

    Build it on every rank. It measures in the background, so a point appears a few steps late. It never changes the
    training result: if it cannot measure or write, it warns and the job goes on. Each ``Site`` writes its own run.

    Args:
        optimizer: the optimizer, ``GossipDataParallel`` model or ``Site`` to watch, until ``close()`` or the end of a
            ``with`` block.
        writer_or_log_dir: a local directory, or your own ``SummaryWriter``, which stays open. One rank having either is
            enough, and the others may pass None.
        every: the steps between measurements. The first step is measured too.
        max_coordinates: the exact gap costs an all-reduce of the model. For a model with more elements than this, the
            gap is estimated from a small sketch of all of them, and its two tags end in ``_estimate``. None is always
            exact, and so is a simulation.

    Raises:
        TypeError: if the optimizer does not gossip, or the second argument is neither a writer nor a path.
        ValueError: if the path is a file's, or a URL. A ``SummaryWriter`` can write to one of those.

    Example:
        >>> import tempfile
        >>> from torch_gradpush import GradientPush
        >>> optimizer = GradientPush([torch.zeros(3)], lr=0.1)
        >>> with tempfile.TemporaryDirectory() as log_dir, ConsensusMonitor(optimizer, log_dir):
        ...     optimizer.step()
    """

    def __init__(
        self,
        optimizer: torch.optim.Optimizer | GossipDataParallel | Site,
        writer_or_log_dir: Any,
        every: int = 50,
        *,
        max_coordinates: int | None = 1 << 16,
    ) -> None:
        self._node = None if isinstance(optimizer, Site) else node_behind(optimizer)
        every = check_count("every", every, 1)
        most = None if max_coordinates is None else check_count("max_coordinates", max_coordinates, 1)
        self._directory: Path | None = None
        self._writer = None
        if isinstance(writer_or_log_dir, str | os.PathLike):
            self._directory = check_path(writer_or_log_dir, "pass SummaryWriter(url) in its place").absolute()
            if os.path.isfile(self._directory):
                raise ValueError(f"{self._directory} is a file: pass a directory for the event files")
        elif writer_or_log_dir is None or hasattr(writer_or_log_dir, "add_scalar"):
            self._writer = writer_or_log_dir
        else:
            raise TypeError(f"pass a directory, a SummaryWriter or None, not {type(writer_or_log_dir).__name__}")
        self._has_warned = self._has_written = False
        self._previous: Reading | None = None
        self._attachment: ExitStack | None = ExitStack()
        monitor = Monitor(every, most, writer_or_log_dir is not None, self._log)
        if self._node:
            self._attachment.enter_context(self._node.monitoring(monitor))
        elif isinstance(optimizer, Site) and monitor.can_log and (mixer := mixer_of(optimizer)).ranks.is_first:
            self._site_step = mixer.driver.steps
            self._attachment.enter_context(mixer.register_step_hook(partial(self._log_site, optimizer, monitor)))

    def close(self) -> None:
        """Log what is still being measured, and stop. This waits for a peer only while its bytes keep coming."""
        self._stop(finish=True)

    def __enter__(self) -> "ConsensusMonitor":
        return self

    def __exit__(self, kind: object, *exception: object) -> None:
        self._stop(finish=kind is None)  # After an exception, the peers may never answer.

    def _stop(self, finish: bool) -> None:
        if self._attachment is None:
            return
        attachment, self._attachment = self._attachment, None
        with attachment:
            if finish and self._node and not self._node.finish_measuring() and self._previous is None:
                self._warn("has logged nothing so far, as some ranks have not measured. Build it on every rank")
        self._writer = None  # The user may close it now, and a late point would open it again.

    def _warn(self, problem: str) -> None:
        if not self._has_warned:
            self._has_warned = True
            warnings.warn(f"ConsensusMonitor {problem}", stacklevel=1)

    def _log_site(self, site: Site, monitor: Monitor) -> None:
        previous, self._site_step = self._site_step, mixer_of(site).driver.steps
        if step := monitor.due(previous, self._site_step):
            self._write(table.scalars(site.status()), step)

    def _log(self, reading: Reading) -> None:
        assert self._node
        previous, self._previous = self._previous, reading
        if reading.writer is None:
            self._warn("logs nothing: no living rank was given a writer or directory")
        if reading.writer != self._node.ranks.node_id:
            return
        label, norm = "_estimate" if reading.estimated else "", float(reading.z_bar.norm())
        scalars = {
            f"consensus/gap{label}": reading.gap,
            f"consensus/relative_gap{label}": reading.gap / norm if norm else 0.0,
            "push_sum/min_weight": reading.min_weight,
            "push_sum/max_weight": reading.max_weight,
            "optimizer/stepsize": reading.stepsize,
            "comm/bytes_sent": reading.bytes_sent,
            "comm/wait_seconds": reading.wait_seconds,
            **reading.pace,
        }
        if previous and (gradient := reading.gradient_norm_since(previous)) is not None:
            scalars[f"optimizer/gradient_norm{label}"] = gradient
        if self._node.options.tolerates_deaths:
            scalars["comm/ranks"] = reading.ranks
        self._write(scalars, reading.step)

    def _write(self, scalars: dict[str, float], step: int) -> None:
        try:
            if self._directory:
                directory = self._node.ranks.directory(self._directory) if self._node else self._directory
                event_file(directory, os.getpid()).write(scalars, step, is_first=not self._has_written)
                self._has_written = True
            elif (writer := self._writer) is not None:
                for tag, value in scalars.items():
                    writer.add_scalar(tag, value, step)
                writer.flush()
        except Exception as error:  # No log is worth the training, and the next point may find room again.
            self._warn(f"could not write the point of step {step}, and leaves out any that it cannot: {error!r}")
