"""Whether bytes are moving anywhere in the job. While they are, nobody is late."""

import time


class Movement:
    """A rank raises ``count`` whenever it sees bytes move, and takes the largest that it hears in a status.

    So the news reaches ranks that only wait, and it dies out when the bytes stop, with no clocks compared.
    """

    def __init__(self) -> None:
        self.count = 0
        self.at = time.monotonic()
        """When this rank last had such news."""

    def note_seen(self) -> None:
        self.note_heard(self.count + 1)

    def note_heard(self, count: int) -> None:
        if count > self.count:
            self.count, self.at = count, time.monotonic()
