"""Reusable message buffers, and arithmetic on them that allocates no temporary of their size."""

import threading
from collections import defaultdict
from collections.abc import Callable, Iterator

import torch

SLICE = 1 << 18
"""The CPU converts this many elements at a time, which is few enough to stay in the cache."""
_DEVICE_SLICE = 1 << 23
"""A device takes larger slices, because each slice costs kernel launches."""
_scratch = threading.local()


class Buffer:
    """Values and their weight in one block of bytes, so that they travel together."""

    def __init__(self, pool: "Pool", dtype: torch.dtype, device: torch.device) -> None:
        size = pool.nodes * pool.width * dtype.itemsize
        padded = -(-size // 8) * 8
        pinned = device.type == "cpu" and pool.device.type == "cuda"
        self.pool = pool
        self.raw = torch.zeros(padded + 8 * pool.nodes, dtype=torch.uint8, device=device, pin_memory=pinned)
        self.values = self.raw[:size].view(dtype).view(pool.nodes, pool.width)
        self.weight = self.raw[padded:].view(torch.float64).view(pool.nodes, 1)
        self.host_weight = torch.zeros(pool.nodes, 1, dtype=torch.float64, device="cpu")
        """A host copy of the weight, so that the sender need not read it back from a device."""
        self._borrowed: list[Buffer] = []

    def set_weight(self, weight: torch.Tensor) -> None:
        self.host_weight = weight
        self.weight.copy_(weight, non_blocking=True)

    def borrow(self, dtype: torch.dtype, device: torch.device) -> "Buffer":
        """Return another buffer of this shape, which is held until ``return_borrowed``."""
        self._borrowed.append(self.pool.take(dtype, device))
        return self._borrowed[-1]

    def return_borrowed(self) -> None:
        while self._borrowed:
            self.pool.give(self._borrowed.pop())


class Pool:
    """The spare messages of one shape. Arithmetic on them is done in ``dtype``, on ``device``."""

    def __init__(self, nodes: int, width: int, dtype: torch.dtype, device: torch.device) -> None:
        self.nodes, self.width, self.dtype, self.device = nodes, width, dtype, device
        self._spare: dict[tuple[torch.dtype, torch.device], list[Buffer]] = defaultdict(list)

    def take(self, dtype: torch.dtype, device: torch.device) -> Buffer:
        spare = self._spare[dtype, device]
        if spare:
            return spare.pop()
        with torch.inference_mode(False):
            return Buffer(self, dtype, device)

    def give(self, message: Buffer) -> None:
        self._spare[message.values.dtype, message.values.device].append(message)


def factor(per_node: torch.Tensor, like: torch.Tensor, times: float = 1.0) -> float | torch.Tensor:
    """Convert one float64 value per node, ``times`` a number, to the form that multiplies ``like`` fastest."""
    return per_node.item() * times if per_node.numel() == 1 else (per_node * times).to(like, non_blocking=True)


def slice_size(device: torch.device) -> int:
    """Return how many elements to work on at a time."""
    return SLICE if device.type == "cpu" else _DEVICE_SLICE


def slices(target: torch.Tensor, source: torch.Tensor) -> Iterator[tuple[torch.Tensor, torch.Tensor]]:
    """Yield matching blocks of columns that are narrow enough for a temporary of their size to be cheap."""
    columns = max(1, slice_size(target.device) // len(target))
    return zip(target.split(columns, 1), source.split(columns, 1))


def blend(target: torch.Tensor, source: torch.Tensor, fraction: float | torch.Tensor) -> None:
    """Compute ``target += fraction * (source - target)``.

    A ``source`` of another dtype or device is converted in slices.
    """
    if source.dtype == target.dtype and source.device == target.device:
        target.lerp_(source, fraction)
        return
    for part, source_part in slices(target, source):
        part.lerp_(_convert(source_part, part), fraction)


def _convert(source_part: torch.Tensor, like: torch.Tensor) -> torch.Tensor:
    # A device needs no scratch buffer, because its allocator caches memory and knows about streams.
    if not like.is_cpu:
        return source_part.to(like)
    key = f"{like.dtype} {max(SLICE, like.numel())}"
    if not hasattr(_scratch, key):
        with torch.inference_mode(False):
            setattr(_scratch, key, like.new_empty(max(SLICE, like.numel())))
    return getattr(_scratch, key)[: like.numel()].view(like.shape).copy_(source_part)


def copy_to_host(targets: list[torch.Tensor], sources: list[torch.Tensor]) -> Callable[[], None]:
    """Start copies from a device without stalling this thread. The function returned waits for them, on any thread."""
    streams = torch.get_device_module(device := sources[0].device)
    torch._foreach_copy_(targets, sources, non_blocking=True)
    event = streams.Event(blocking=True)  # The default would spin on a core.
    event.record(streams.current_stream(device))

    def wait() -> None:
        with streams.device(device):  # A thread that has no device set could open a context on the first GPU.
            event.synchronize()

    return wait
