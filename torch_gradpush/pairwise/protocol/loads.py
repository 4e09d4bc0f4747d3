"""Keeping weights that have just been loaded from mixing with those of ranks that are about to load too."""

from .messages import Sender

_PATIENCE_STEPS = 100
_MOST_STEPS = 1000


class LoadCount:
    """Two ranks exchange only while their counts are equal. One that does not load gives in after a while."""

    def __init__(self) -> None:
        self.count = self.loaded_at = self._steps_waited = 0
        self._is_newcomer = False

    def note_load(self, own_step: int) -> None:
        self.count, self.loaded_at, self._steps_waited = self.count + 1, own_step, 0

    def adopt(self, count: int | None) -> None:
        """Take the job's count. A newcomer passes None, and takes the first one that it hears."""
        self.count, self._steps_waited, self._is_newcomer = count or 0, 0, count is None

    def follow(self, senders: list[Sender], own_step: int) -> None:
        """Call this each step. A slower rank also waits until its own loop is past the step of the other's load."""
        if self._is_newcomer and any(sender.job_step for sender in senders):
            self.adopt(max(sender.loads for sender in senders))
        if not (ahead := [sender for sender in senders if sender.loads > self.count]):
            return
        self._steps_waited += 1
        is_past = own_step >= max(sender.loaded_at for sender in ahead) + _PATIENCE_STEPS
        if self._steps_waited >= (_PATIENCE_STEPS if is_past else _MOST_STEPS):
            self.adopt(max(sender.loads for sender in ahead))
