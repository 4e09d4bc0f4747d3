"""What each rank tells the others of its loop, and the one rule for whether another is still stepping."""

from typing import NamedTuple

RENEW_SECONDS = 1.0
"""The others hear of a rank's progress about this often, and at once when its ``essentials`` change."""
PATIENCE_SECONDS, _PATIENCE_STEPS = 2 * RENEW_SECONDS, 4
ROWS_A_SECOND = 8
"""A link passes on the routine news of about this many sites a second, so in a large job it comes less often."""


class Progress(NamedTuple):
    """Where one rank is in its loop."""

    calls: int = 0
    """This rises whenever the rank exchanges, also while it is paced or has finished."""
    own_step: int = 0
    step_seconds: float = 0.0
    """The usual time between its steps, or 0 before its second and after its last."""
    is_paced: bool = False
    fraction: float = 0.0
    """With ``total_steps``, how far it is through its loop."""
    awaited: int = 0
    """One more than the node id of the rank that it has lately waited for, or 0."""

    @property
    def essentials(self) -> object:
        return bool(self.step_seconds), self.is_paced, int(400 * self.fraction), self.awaited


class Liveness:
    """Tells which ranks are active. One that is not may be evaluating, frozen, or in a collective of the user's.

    None of those says so, and the last may be waiting for this rank. So only a timer can tell.
    """

    def __init__(self) -> None:
        self._changes: dict[int, tuple[int, float]] = {}

    def active(self, others: dict[int, Progress], now: float) -> dict[int, Progress]:
        changes, self._changes, active = self._changes, {}, {}
        patience = max(PATIENCE_SECONDS, 2 * len(others) / ROWS_A_SECOND)
        for node_id, progress in others.items():
            calls, changed_at = changes.get(node_id, (None, now))
            changed_at = changed_at if calls == progress.calls else now
            self._changes[node_id] = progress.calls, changed_at
            if now < changed_at + max(patience, _PATIENCE_STEPS * progress.step_seconds):
                active[node_id] = progress
        return active
