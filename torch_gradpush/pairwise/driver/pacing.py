"""Keeping the ranks' progress through their loops together, so that no rank's data is forgotten."""

import math
import warnings
from collections.abc import Iterable

from .progress import PATIENCE_SECONDS, Progress

_LEAD, _LEAD_STEPS = 0.01, 3
_WORTH_A_WARNING_SECONDS = 3.0


class Pacer:
    """Counts this rank's steps as a fraction of ``total``, and says when it is too far ahead.

    The fractions count from where the ranks started together, as only their differences matter.
    """

    def __init__(self, total: int) -> None:
        self._total, self._lead = total, _LEAD + _LEAD_STEPS / total
        self.fraction = 0.0
        self._warns_at = math.inf

    def join(self, others: Iterable[Progress]) -> None:
        """Start from where the job is, so that a latecomer holds nobody back."""
        self.fraction = min((other.fraction for other in others if other.is_paced), default=0.0)
        if self.fraction:
            self._warns_at = 1 + 2 * self._lead

    def note_step(self) -> None:
        self.fraction += 1 / self._total
        if self.fraction > self._warns_at:
            self._warns_at = math.inf
            warnings.warn(
                "this host joined late, and is still training after the end of the earlier hosts' loops. The model "
                "will now forget their data. End this host's loop here, and next time give a latecomer only the steps "
                "that the job has left, as a loop over job_steps(total) does",
                stacklevel=1,
            )

    def awaited(self, active: dict[int, Progress]) -> int | None:
        """Return the slowest of the ``active`` ranks, if this one has to wait for it."""
        behind = [(other.fraction, node_id) for node_id, other in active.items() if other.is_paced]
        fraction, slowest = min(behind, default=(math.inf, None))
        return slowest if self.fraction > fraction + self._lead else None


def early_end_warning(own: int, step_seconds: float, together_at: int, others: Iterable[Progress]) -> str | None:
    """Return a warning if this rank has stopped after its ``own`` steps, long before another has taken as many."""
    for other in others:
        is_far_behind = own - together_at > 1.5 * (other.own_step - together_at)
        # Its count is a little old, and it may have made up a short lag since.
        is_far_behind &= (own - other.own_step) * step_seconds > PATIENCE_SECONDS
        if is_far_behind and (own - other.own_step - 1) * other.step_seconds > _WORTH_A_WARNING_SECONDS:
            return (
                f"this host has stopped after {own} steps, while another has taken only {other.own_step}. The others "
                "will now forget its data, and torchrun may end them after 300 s. If the hosts have their own data, "
                "pass total_steps= to keep them together. If they share one dataset, loop over job_steps(total)"
            )
    return None
