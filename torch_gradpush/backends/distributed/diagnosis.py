"""Finding the rank that is really at fault.

When one rank stops, those that wait for it stop too, and so on. Each rank that leaves tells all the others why in a
note, and following the notes leads to the first cause.
"""

import json
from collections import Counter
from typing import NamedTuple

from ...errors import PeerError

NOTE_BYTES = 1024


class Note(NamedTuple):
    kind: str
    """``exit``; ``lost`` (a connection broke); ``timeout``; or ``waiting`` (when another rank gave up)."""
    peer: int
    step: int
    activity: str
    detail: str = ""

    def encode(self) -> bytes:
        """Padded to a fixed size. The last byte is not zero, which tells the reader that all of it has arrived."""
        short = self._replace(detail=self.detail.encode("ascii", "replace").decode().replace("\n", " ")[:300])
        return json.dumps(short).encode().ljust(NOTE_BYTES)

    @classmethod
    def decode(cls, data: bytes) -> "Note":
        return cls(*json.loads(data))


def diagnose(rank: int, notes: dict[int, Note], names: list[int], timeout: float) -> PeerError:
    """The error for ``rank``, whose own note is among ``notes``."""
    mine = notes[rank]
    witness = rank
    if mine.kind == "waiting":
        witness = min((peer for peer, note in notes.items() if note.kind in ("lost", "timeout")), default=rank)
    chain = [witness]
    while (peer := notes[chain[-1]].peer) in notes and notes[peer].kind != "exit" and peer not in chain:
        chain.append(peer)

    uneven = "If ranks can have different numbers of batches, wrap the loop in `with optimizer.join():`"
    if peer in chain:
        # They wait for each other. Blame the one in the rarest call, or else the one that is furthest behind.
        calls = Counter(note.activity for note in notes.values())
        peer = min(set(chain) - {rank}, key=lambda other: (calls[notes[other].activity], notes[other].step))
        cause = (
            f"it is out of step, waiting in {notes[peer].activity} after {notes[peer].step} steps. Every rank must "
            f"make the same calls in the same order. {uneven}"
        )
    elif peer in notes and notes[peer].detail:
        cause = f"it stopped after {notes[peer].step} steps with {notes[peer].detail}"
    elif peer in notes:
        cause = f"it finished after {notes[peer].step} steps. {uneven}"
    elif notes[chain[-1]].kind == "lost":
        cause = "its connection closed, so it has probably been killed or has crashed. Look at that rank's log"
    else:
        cause = (
            f"it has not answered for {timeout:g} s. It is frozen, unreachable, slower than timeout= allows, or has "
            f"left the loop. {uneven}"
        )
    step = mine.step + (mine.activity == "step()")
    message = f"rank {names[rank]} lost rank {names[peer]} in {mine.activity} at step {step}: {cause}"
    return PeerError(message, names[peer], step)
