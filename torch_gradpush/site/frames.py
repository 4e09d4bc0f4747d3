"""The messages between two sites, and their checks. The first byte of each is its ``Frame``.

Nothing is unpickled. A message that does not pass raises ValueError, which closes only its own connection.
"""

import json
import math
import typing
from enum import IntEnum
from typing import Any, NamedTuple, TypeVar

from ..pairwise.driver.progress import Progress
from .history import History

LARGEST_MESSAGE = 4 << 20
MOST_SITES = 256
MOST_NEIGHBOURS = 64
_LONGEST_TEXT = 300
_MOST_FACTS = 50_000
_Record = TypeVar("_Record")
JOINING, TRAINING, IDLE, FINISHING, CLOSED = "joining", "training", "idle", "finishing", "closed"


class Frame(IntEnum):
    """The types of message. ``HELLO`` keeps its number and its ``protocol`` field in every version."""

    HELLO = 0
    ROWS = 1
    READY = 2
    """The sender holds the job's weights and will answer exchanges. It says whether it starts from a reference."""
    EXCHANGE = 3
    WANT = 4
    """A request for one ``PIECE`` of a model."""
    PIECE = 5


class Hello(NamedTuple):
    """What each end of a new connection says first."""

    protocol: int
    site_id: int
    name: str
    facts: dict[str, str]
    """The shapes and options that must be equal."""
    history: History
    step: int
    digest: int
    """A hash of the weights while the site waits in its constructor, and otherwise 0."""
    port: int
    """The port on which the site listens, or 0."""
    is_full: bool
    avoided: list[int]
    """The lineages that the site keeps away from."""


class LinkRow(NamedTuple):
    """What a site says about one of its links."""

    site_id: int
    address: str
    """Where that neighbour listens, as seen from this site, if it does."""
    mbit_per_second: float = 0.0
    steps_per_model: float = 0.0
    distance: float = 0.0


class Row(NamedTuple):
    """What a site tells all the others about itself. The row with the highest ``version`` counts."""

    site_id: int
    version: int
    name: str
    state: str
    history: History
    step: int
    links: list[LinkRow]
    result: int = 0
    """In ``finish()``, the name of the final model that the site is fetching or holds, or 0."""
    pieces: int = 0
    """How many it has of that model, or else of the weights that it starts from."""
    has_whole_result: bool = False
    ranks: int = 1
    listens: bool = False
    began_as_joined: bool = False
    """Whether it has stepped, with no load between its constructor and its first step."""
    progress: Progress = Progress()

    @property
    def essentials(self) -> object:
        """What the other sites must hear of at once."""
        ending, links = (self.result, self.has_whole_result), [link.site_id for link in self.links]
        return self.state, self.history.lineage, ending, self.began_as_joined, self.progress.essentials, links


def encode(frame: Frame, value: Any) -> bytes:
    return bytes([frame]) + json.dumps(value, separators=(",", ":"), allow_nan=False).encode()


def decode(data: bytes | memoryview, kind: type[_Record]) -> _Record:
    """Return the body of a message as a value of that ``kind``."""
    return _checked(_parse(data), kind)


def protocol_of(hello: bytes | memoryview) -> int:
    fields = _parse(hello)
    return _checked(fields[0] if isinstance(fields, list) and fields else None, int)


def as_text(text: str) -> str:
    """Return text that is safe to show: short, and with no control characters for a terminal to act on."""
    return "".join(character if character.isprintable() else "?" for character in text[:_LONGEST_TEXT])


def _parse(data: bytes | memoryview) -> Any:
    try:
        return json.loads(bytes(data))
    except RecursionError:
        raise ValueError("a message is nested too deeply") from None


def _checked(value: Any, kind: Any) -> Any:
    if kind is bool and type(value) is bool:
        return value
    if kind is int and type(value) is int and 0 <= value < 2**62:
        return value
    if kind is float and type(value) in (int, float) and 0 <= value < 1e300:
        return float(value)
    if kind is str and type(value) is str:
        return as_text(value)
    if type(value) is list and typing.get_origin(kind) is list and len(value) <= MOST_SITES:
        return [_checked(item, *kind.__args__) for item in value]
    if type(value) is dict and typing.get_origin(kind) is dict and len(value) <= _MOST_FACTS:
        return {as_text(key): _checked(item, kind.__args__[1]) for key, item in value.items()}
    if hasattr(kind, "_fields") and type(value) is list and len(value) == len(kind._fields):
        return kind(*map(_checked, value, kind.__annotations__.values()))
    raise ValueError(f"a message holds something else where a {kind.__name__} belongs")


def rounded(number: float) -> float:
    """Return a figure for a row, in few digits."""
    return float(f"{number:.3g}") if math.isfinite(number) else 0.0
