"""The ranks that train one replica together, under DDP or FSDP2. The first gossips, and tells the others what to do."""

import contextlib
import pickle
from collections import Counter
from collections.abc import Callable, Iterator
from datetime import timedelta
from typing import Any, TypeVar

import torch
import torch.distributed as dist

from ...errors import PeerError
from ..device import Device

_T = TypeVar("_T")
_COMMAND, _VALUES, _CORRECTIONS, _SHARDS = range(4)
_UNKNOWN = -1
_SHORT_COMMAND = 4096
# The others wait for as long as the first rank waits for its peers. A rank that dies closes its connections.
_FOREVER = timedelta(days=365)
_GROUPS_MADE: Counter[str] = Counter()


class LocalRanks:
    """A private gloo group of ``group``'s ranks, or one process if that is None. The constructor is collective."""

    def __init__(self, group: dist.ProcessGroup | None) -> None:
        self.rank, self.size = (group.rank(), group.size()) if group else (0, 1)
        self._commands: dict[str, Callable[..., Any]] = {}
        self._group, self._is_leading = group, False
        if group and self.size > 1:
            _GROUPS_MADE[group.group_name] += 1
            prefix = f"torch_gradpush/local ranks {_GROUPS_MADE[group.group_name]}"
            store = dist.PrefixStore(prefix, dist.distributed_c10d._get_process_group_store(group))
            self._gloo: Any = dist.ProcessGroupGloo(store, self.rank, self.size, dist.default_pg_timeout)

    @property
    def is_first(self) -> bool:
        return self.rank == 0

    def command(self, function: Callable[..., _T]) -> Callable[..., _T]:
        """Register ``function`` on every rank. Inside ``lead``, the first rank calls the result to run it on all."""
        self._commands[name := function.__qualname__] = function

        def on_all_ranks(*arguments: Any) -> _T:
            self._tell((name, arguments))
            return function(*arguments)

        return on_all_ranks

    def lead(self, function: Callable[[], _T]) -> _T:
        """Collective: run ``function`` on the first rank, while the others carry out its commands.

        Every rank gets its result, or raises its exception.
        """
        if self.size == 1 or self._is_leading:
            return function()
        if not self.is_first:
            return self._follow()
        self._is_leading = True
        try:
            result = function()
        except BaseException as error:
            with contextlib.suppress(PeerError):
                self._tell(("raise", error))
            raise
        finally:
            self._is_leading = False
        self._tell(("return", result))
        return result

    def _follow(self) -> Any:
        next_command = self._receive_command(_SHORT_COMMAND)
        while True:
            if (length := int((data := next_command())[:8].view(torch.int64))) > _SHORT_COMMAND:
                data = self._receive_command(length)()
            name, arguments = pickle.loads(data[8:length].numpy().tobytes())  # A job's own ranks trust each other.
            if name == "return":
                return arguments
            if name == "raise":
                raise arguments
            # gloo tells the sender of a receive, and that notice would queue behind the shards that the command sends.
            next_command = self._receive_command(_SHORT_COMMAND)
            self._commands[name](*arguments)

    def _receive_command(self, length: int) -> Callable[[], torch.Tensor]:
        wait = self.receive(data := torch.empty(length, dtype=torch.uint8, device="cpu"), 0, _COMMAND)

        def received() -> torch.Tensor:
            wait()
            return data

        return received

    def _tell(self, command: tuple[str, Any]) -> None:
        if self.size > 1:
            body = pickle.dumps(command)
            data = torch.frombuffer(bytearray((8 + len(body)).to_bytes(8, "little") + body), dtype=torch.uint8)
            messages = [data] if len(data) <= _SHORT_COMMAND else [data[:_SHORT_COMMAND], data]
            for wait in [self.send(message, rank, _COMMAND) for rank in range(1, self.size) for message in messages]:
                wait()

    def gather(self, tensor: torch.Tensor) -> dict[int, torch.Tensor]:
        """Collective: return every rank's tensor on the first rank, and its own on each of the others."""
        if not self.is_first:
            self.send(tensor, 0)()
            return {self.rank: tensor}
        others = {rank: torch.empty_like(tensor) for rank in range(1, self.size)}
        for rank, other in others.items():
            self.receive(other, rank)()
        return {0: tensor} | others

    def spread(self, rows: torch.Tensor, others: list[int], device: Device) -> Callable[[], object]:
        """Start to give the ``others`` the first rank's ``rows``. The function returned waits for that."""
        if not device.is_host:
            self._on_device("broadcast", rows, others)
            return lambda: None
        if not self.is_first:
            return self.receive(rows, 0, _CORRECTIONS)
        waits = [self.send(rows, rank, _CORRECTIONS) for rank in others]
        return lambda: [wait() for wait in waits]

    def collect(self, rows: torch.Tensor, others: list[int], device: Device) -> Callable[[], Any]:
        """Start to add the ``rows`` of the ``others`` to the first rank's. The function returned gives that sum."""
        if not device.is_host:
            self._on_device("reduce", rows, others)
            return lambda: rows
        if not self.is_first:
            return self.send(rows, 0, _SHARDS)
        parts = [device.rows(rows.numel()) for _ in others]
        waits = [self.receive(part, rank, _SHARDS) for part, rank in zip(parts, others)]

        def total() -> torch.Tensor:
            for part, wait in zip(parts, waits):
                wait()
                rows.add_(part)
            return rows

        return total

    def _on_device(self, verb: str, rows: torch.Tensor, others: list[int]) -> None:
        """Use the user's group, all of whose ranks are here. NCCL's wait only orders the stream."""
        if others:
            with _naming(_UNKNOWN):
                getattr(self._group, verb)([rows]).wait()

    def send(self, tensor: torch.Tensor, rank: int, tag: int = _VALUES) -> Callable[[], None]:
        """Start sending. The function returned waits until that is done."""
        return self._post(self._gloo.send, tensor, rank, tag)

    def receive(self, tensor: torch.Tensor, rank: int, tag: int = _VALUES) -> Callable[[], None]:
        return self._post(self._gloo.recv, tensor, rank, tag)

    def _post(self, verb: Any, tensor: torch.Tensor, rank: int, tag: int) -> Callable[[], None]:
        with _naming(rank):
            work = verb([tensor], rank, tag) if tensor.numel() else None

        def wait() -> None:
            with _naming(rank):
                if work:
                    work.wait(_FOREVER)

        return wait


@contextlib.contextmanager
def _naming(rank: int) -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        who = "one" if rank == _UNKNOWN else f"rank {rank}"
        raise PeerError(f"{who} of this replica's own ranks has died or left. Look at its log", rank, 0) from error
