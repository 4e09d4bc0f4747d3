"""Consensus and traffic in TensorBoard."""

import os
import warnings
from pathlib import Path
from typing import Any

from .backends import group_directory
from .errors import check_count
from .job import consensus
from .optimizer import GradientPush, node_of

_ACTIVITY = "ConsensusMonitor"


class ConsensusMonitor:
    """Logs the first step and every ``every``-th, as one run for the job. It never changes the training result.

    Logging is a collective, so build the monitor on every rank.

    Args:
        optimizer: the optimizer to watch. The monitor attaches itself; ``close()`` or a ``with`` block detaches it.
        writer_or_log_dir: a directory, or your own ``SummaryWriter``, which stays open. One rank having either is
            enough; the others may pass None.
        every: steps between measurements.
        max_coordinates: the exact gap costs an all-reduce of the model. For a model with more numbers than this, the
            gap is estimated from a random sample of that size, and its two tags end in ``_estimate``. None is always
            exact, and so is a simulation.
    """

    def __init__(
        self, optimizer: GradientPush, writer_or_log_dir: Any, every: int = 50, *, max_coordinates: int | None = 1 << 16
    ) -> None:
        self._node = node_of(optimizer)
        self._every = check_count("every", every, 1)
        self._most = None if max_coordinates is None else check_count("max_coordinates", max_coordinates, 1)
        self._directory, self._writer = None, None
        if isinstance(writer_or_log_dir, str | os.PathLike):
            self._directory = Path(writer_or_log_dir)
            if self._directory.is_file():
                raise ValueError(f"{self._directory} is a file: pass a directory for the event files")
        elif writer_or_log_dir is None or hasattr(writer_or_log_dir, "add_scalar"):
            self._writer = writer_or_log_dir
        else:
            raise TypeError(f"pass a directory, a SummaryWriter or None, not {type(writer_or_log_dir).__name__}")
        self._warned = False
        self._node.after_step.append(self._after_step)

    def close(self) -> None:
        """Stop logging. Call it on every rank, after the same step."""
        if self._after_step in self._node.after_step:
            self._node.after_step.remove(self._after_step)
            if self._directory and self._writer:
                self._writer.close()

    def __enter__(self) -> "ConsensusMonitor":
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _after_step(self) -> None:
        node = self._node
        if node.rule.steps != 1 and node.rule.steps % self._every:
            return
        scalars, writers = self._measure()
        if not writers and not self._warned:
            self._warned = True
            warnings.warn("ConsensusMonitor logs nothing: no living rank was given a writer or directory", stacklevel=2)
        if writers and writers[0] == node.backend.name:
            writer = self._open()
            for tag, value in scalars.items():
                writer.add_scalar(tag, value, node.rule.steps)
            writer.flush()

    def _measure(self) -> tuple[dict[str, float], list[int]]:
        """Collective: the scalars, and the ranks that could write them."""
        node, backend = self._node, self._node.backend
        waited = backend.wait_seconds
        width = sum(bundle.width for bundle in node.rule.bundles)
        sampled = self._most is not None and width > self._most and len(backend.names) > 1
        fraction = self._most / width if self._most and sampled else 1.0
        gap = consensus.gap(backend, node.rule.bundles, _ACTIVITY, fraction, seed=node.rule.steps)
        backend.wait_seconds = waited  # training did not wait for this
        weights = [bundle.push_sum.weight for bundle in node.rule.bundles]
        mine = {
            "writes": self._directory is not None or self._writer is not None,
            "min": min(float(weight.min()) for weight in weights),
            "max": max(float(weight.max()) for weight in weights),
            "bytes": node.rule.bytes_sent,
            "wait": waited,
        }
        ranks = backend.gather(mine, _ACTIVITY)
        label = "_estimate" if sampled else ""
        scalars = {
            f"consensus/gap{label}": gap.distance,
            f"consensus/relative_gap{label}": gap.distance / gap.norm if gap.norm else 0.0,
            "push_sum/min_weight": min(rank["min"] for rank in ranks.values()),
            "push_sum/max_weight": max(rank["max"] for rank in ranks.values()),
            "optimizer/stepsize": node.rule.stepsize(node.groups[0], node.rule.steps),
            "comm/bytes_sent": sum(rank["bytes"] for rank in ranks.values()),
            "comm/wait_seconds": max(rank["wait"] for rank in ranks.values()),
        }
        return scalars, [name for name, rank in ranks.items() if rank["writes"]]

    def _open(self) -> Any:
        if self._writer is None and self._directory:
            from torch.utils.tensorboard import SummaryWriter  # slow to import, and only one rank needs it

            directory = group_directory(self._directory, self._node.backend.names)
            # purge_step hides what an interrupted run logged after the checkpoint that this one resumed from.
            self._writer = SummaryWriter(str(directory), purge_step=self._node.rule.steps)
        return self._writer
