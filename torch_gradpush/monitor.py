"""Consensus and traffic in TensorBoard."""

import os
import warnings
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import torch

from .consensus.measurement import Monitor, Reading
from .errors import check_count
from .parallel import GossipDataParallel, node_behind
from .site import Site, steps_of, table

_SUFFIX = ".gradpush"
"""This suffix marks the event files that a monitor wrote."""


class ConsensusMonitor:
    """A monitor that logs the consensus gap and the traffic to TensorBoard, as one run for the whole job.

    Build it on every rank. It measures in the background and never changes the training result, so a point appears a
    few steps late. Closing it is collective. On a ``Site`` nothing is collective, and each site writes its own run.

    Args:
        optimizer: the optimizer, ``GossipDataParallel`` model or ``Site`` to watch, until ``close()`` or the end of a
            ``with`` block.
        writer_or_log_dir: a directory, or your own ``SummaryWriter``, which stays open. One rank having either is
            enough, and the others may pass None.
        every: the steps between measurements. The first step is measured too.
        max_coordinates: the exact gap costs an all-reduce of the model. For a model with more elements than this, the
            gap is estimated from a small sketch of all of them, and its two tags end in ``_estimate``. None is always
            exact, and so is a simulation.

    Raises:
        TypeError: if the optimizer does not gossip, or the second argument is neither a writer nor a path.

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
        self._directory, self._writer = None, None
        if isinstance(writer_or_log_dir, str | os.PathLike):
            # TensorBoard is slow to import, and is not always needed.
            from torch.utils.tensorboard import SummaryWriter

            self._directory, self._make_writer = Path(writer_or_log_dir), SummaryWriter
            if self._directory.is_file():
                raise ValueError(f"{self._directory} is a file: pass a directory for the event files")
        elif writer_or_log_dir is None or hasattr(writer_or_log_dir, "add_scalar"):
            self._writer = writer_or_log_dir
        else:
            raise TypeError(f"pass a directory, a SummaryWriter or None, not {type(writer_or_log_dir).__name__}")
        self._warned = False
        self._error: Exception | None = None
        self._attachment: ExitStack | None = ExitStack()
        monitor = Monitor(every, most, bool(self._directory or self._writer), self._log)
        if self._node:
            self._attachment.enter_context(self._node.monitoring(monitor))
            self._attachment.enter_context(self._node.after_each_step(self._raise_writer_error))
        elif isinstance(optimizer, Site) and monitor.can_log and steps_of(optimizer).ranks.is_first:
            self._site_step = steps_of(optimizer).step
            self._attachment.enter_context(
                steps_of(optimizer).after_each_step(partial(self._log_site, optimizer, monitor))
            )

    def close(self) -> None:
        """Log what is still being measured, and stop. This is collective."""
        self._stop(finish=True)

    def __enter__(self) -> "ConsensusMonitor":
        return self

    def __exit__(self, kind: object, *exception: object) -> None:
        self._stop(finish=kind is None)  # After an exception, the peers may never answer.

    def _stop(self, finish: bool) -> None:
        if self._attachment is None:
            return
        attachment, self._attachment = self._attachment, None
        try:
            if finish and self._node:
                self._node.finish_measuring()
                self._raise_writer_error()
        finally:
            attachment.close()
            if self._directory and self._writer:
                self._writer.close()

    def _raise_writer_error(self) -> None:
        error, self._error = self._error, None
        if error:
            raise error

    def _log_site(self, site: Site, monitor: Monitor) -> None:
        previous, self._site_step = self._site_step, steps_of(site).step
        if step := monitor.due(previous, self._site_step):
            self._write(table.scalars(site.status()), step)
            self._raise_writer_error()

    def _log(self, reading: Reading) -> None:
        assert self._node
        if reading.writer is None and not self._warned:
            self._warned = True
            warnings.warn("ConsensusMonitor logs nothing: no living rank was given a writer or directory", stacklevel=2)
        if reading.writer != self._node.ranks.node_id:
            return
        label = "_estimate" if reading.estimated else ""
        scalars = {
            f"consensus/gap{label}": reading.gap,
            f"consensus/relative_gap{label}": reading.gap / reading.norm if reading.norm else 0.0,
            "push_sum/min_weight": reading.min_weight,
            "push_sum/max_weight": reading.max_weight,
            "optimizer/stepsize": reading.stepsize,
            "comm/bytes_sent": reading.bytes_sent,
            "comm/wait_seconds": reading.wait_seconds,
            **reading.pace,
        }
        if self._node.options.tolerates_deaths:
            scalars["comm/ranks"] = reading.ranks
        self._write(scalars, reading.step)

    def _write(self, scalars: dict[str, float], step: int) -> None:
        try:
            writer = self._open(step)
            for tag, value in scalars.items():
                writer.add_scalar(tag, value, step)
            writer.flush()
        except Exception as error:
            # This may be a background thread, so the error is raised after the next step instead.
            self._error = error

    def _open(self, step: int) -> Any:
        if self._writer is None and self._directory:
            directory = self._node.ranks.directory(self._directory) if self._node else self._directory
            for path in directory.glob(f"*tfevents*{_SUFFIX}"):
                _retract(path, step)
            self._writer = self._make_writer(str(directory), filename_suffix=_SUFFIX)
        return self._writer


def _retract(path: Path, step: int) -> None:
    """Remove an earlier monitor's points from ``step`` on from its file, so that a resumed run draws one curve.

    TensorBoard's own ``purge_step`` would hide the user's scalars too. The old file is kept, under a name that
    TensorBoard skips.
    """
    from tensorboard.backend.event_processing.event_file_loader import LegacyEventFileLoader
    from tensorboard.summary.writer.record_writer import RecordWriter

    events = list(LegacyEventFileLoader(str(path)).Load())
    if any(event.step >= step for event in events):
        if not (whole := path.with_name(path.name.replace("tfevents", "superseded"))).exists():
            path.rename(whole)
        with path.open("wb") as file:
            records = RecordWriter(file)
            for event in events:
                if event.step < step:
                    records.write(event.SerializeToString())
