"""What a rank tells its peers about itself. Only the newest status counts, so older ones may be skipped."""

import json
from collections.abc import Sequence
from typing import Any, NamedTuple


class ExitReason(NamedTuple):
    """Why a rank has left the job, and which peer it was waiting for."""

    kind: str
    """One of ``exit``, ``lost`` (a connection broke), ``absent`` (a connection was never made), ``timeout`` and
    ``waiting`` (another rank gave up first).
    """
    peer: int
    step: int
    activity: str
    detail: str = ""


class Change(NamedTuple):
    """An agreed membership."""

    generation: int
    members: list[int]
    first_step: int
    """The first synchronous step whose graph is drawn on these members. Asynchronous ranks follow at once."""
    accepted: list[int]
    """The last collective whose result any of the members had accepted."""
    repaired: list[list[Any]]
    """For each connection that was made again, the node ids of its ends and its token."""


class Status(NamedTuple):
    """One rank's status. The defaults stand for a peer that has not said anything yet."""

    notes: Sequence[tuple[int, ExitReason]] = ()
    """The exit reasons that the rank knows, by node id. Every release reads this name, and so can report them."""
    traffic_count: int = 0
    idle_seconds: float = 0.0
    progress: list[Any] | None = None
    """An asynchronous rank's ``Progress``."""
    neighbours: list[int] | None = None
    """The neighbours that the topology gives it."""
    questions: int = 0
    """A count that a rank raises to have its peers send their statuses at once."""
    size: tuple[int, float] | None = None
    """A synchronous rank's latest step, and the largest size that its weights have had up to that step's push."""
    meeting: tuple[int, int, bool] | None = None
    """The number of the last of the user's collectives in which the rank has had to wait, its step, and whether a
    Ctrl-C had cut the one before short.
    """
    strong_convexities: tuple[int, list[float]] | None = None
    """The step of the last change to a penalty, and each group's ``mu`` since then."""
    missing_gradients: tuple[int, int, list[int], list[int]] | None = None
    """The number of parameters, a step, those without a gradient from that step on, and the partly used ones."""

    # A job that goes on without lost ranks adds these. gloo/quorum.py explains them.
    current: Change = Change(-1, [], 0, [], [])
    proposal: list[Any] | None = None
    promise: list[Any] | None = None
    last_collective: list[int] = [0, 0]  # noqa: RUF012 (a status is never changed)
    broken_peers: list[int] | None = None
    repair_address: tuple[str, int] | None = None
    is_new: bool = False
    active_at: float | None = None
    echoed_active_at: float | None = None

    # An elastic job adds these. elastic/admission.py explains them.
    store_round_trip: float = 0.0
    invited: int | None = None
    patience: float = 0.0
    connected_to: int | None = None
    failed_to_reach: int | None = None
    has_snapshot: bool = False

    def encode(self) -> bytes:
        fields = {name: value for name, value in self._asdict().items() if value != self._field_defaults[name]}
        return json.dumps(fields, separators=(",", ":")).encode()


def decode_status(data: bytes) -> Status:
    status = Status(**{name: value for name, value in json.loads(data).items() if name in Status._fields})
    notes = [(node_id, ExitReason(*reason)) for node_id, reason in status.notes]
    return status._replace(notes=notes, current=Change(*status.current))
