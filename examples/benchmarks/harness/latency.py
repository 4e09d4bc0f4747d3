"""Latency for kernels without netem: a thread carries packets between two TAP devices and holds each one back."""

import contextlib
import fcntl
import os
import select
import struct
import threading
import time
from collections import deque
from collections.abc import Iterator

_TUNSETIFF, _IFF_TAP, _IFF_NO_PI = 0x400454CA, 0x0002, 0x1000


def open_tap(name: str) -> int:
    """Make a network device in this thread's namespace. It lasts until the returned file is closed."""
    descriptor = os.open("/dev/net/tun", os.O_RDWR)
    fcntl.ioctl(descriptor, _TUNSETIFF, struct.pack("16sH22x", name.encode(), _IFF_TAP | _IFF_NO_PI))
    return descriptor


@contextlib.contextmanager
def cables(ends: list[tuple[int, int]], seconds: float) -> Iterator[None]:
    """Join each pair of TAP files. A packet takes ``seconds`` from the first to the second, and no time to go back."""
    stop = threading.Event()
    thread = threading.Thread(target=_carry, args=(dict(ends), seconds, stop), daemon=True)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()


def _carry(delayed: dict[int, int], seconds: float, stop: threading.Event) -> None:
    prompt = {target: source for source, target in delayed.items()}
    held: deque[tuple[float, int, bytes]] = deque()
    while not stop.is_set():
        pause = max(0.0, held[0][0] - time.monotonic()) if held else 0.1
        for source in select.select([*delayed, *prompt], [], [], pause)[0]:
            packet = os.read(source, 1 << 16)
            if source in delayed:
                held.append((time.monotonic() + seconds, delayed[source], packet))
            else:
                os.write(prompt[source], packet)
        while held and held[0][0] <= time.monotonic():
            os.write(*held.popleft()[1:])
