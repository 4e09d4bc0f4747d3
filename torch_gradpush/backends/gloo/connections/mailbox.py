"""Holding the messages of collectives that arrive before this rank asks for them."""

import threading
import zlib
from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch


class Tag(NamedTuple):
    """The key that matches a send with a receive."""

    number: int
    generation: int
    """The generation of the membership that the message belongs to.

    A repaired connection carries only messages of later generations, because the other half of an earlier one may have
    been posted on the broken connection.
    """


def make_tag(label: str, serial: int, generation: int) -> Tag:
    """Return a tag. Messages of different sizes need different labels, as gloo aborts the process on a wrong size."""
    return Tag((zlib.crc32(label.encode()) & 0x1FFF) << 17 | serial & 0x1FFFF, generation)


class Mailbox:
    """One peer's messages, by tag."""

    def __init__(self) -> None:
        self._messages: dict[Tag, deque[memoryview]] = {}
        self._first_generation = 0.0
        self._closed = False
        self._changed = threading.Condition()

    def put(self, tag: Tag, data: memoryview) -> None:
        with self._changed:
            if tag.generation >= self._first_generation:
                self._messages.setdefault(tag, deque()).append(data)
                self._changed.notify_all()

    def take(self, tag: Tag) -> memoryview | None:
        """Block until a message with this tag has come. Return None once none can come any more."""
        with self._changed:
            self._changed.wait_for(
                lambda: tag in self._messages or self._closed or tag.generation < self._first_generation
            )
            if tag not in self._messages:
                return None
            data = self._messages[tag].popleft()
            if not self._messages[tag]:
                del self._messages[tag]
            return data

    def discard_before(self, generation: int) -> None:
        """Drop the messages of earlier generations, and end the waits for them."""
        with self._changed:
            self._first_generation = generation
            self._messages = {tag: messages for tag, messages in self._messages.items() if tag.generation >= generation}
            self._changed.notify_all()

    def close(self) -> None:
        with self._changed:
            self._closed = True
            self._changed.notify_all()


class Receipt(NamedTuple):
    """A receive from a mailbox into ``tensor``, which is waited for like one of gloo's."""

    mailbox: Mailbox
    tag: Tag
    tensor: torch.Tensor

    def wait(self, timeout: object) -> bool:
        if (data := self.mailbox.take(self.tag)) is None:
            return False
        bytes_of(self.tensor)[:] = np.frombuffer(data, np.uint8)
        return True


class Listener:
    """Hands the messages of pairwise exchanges to a callback, and keeps those that come before there is one."""

    def __init__(self) -> None:
        self._callback: Callable[[Any, memoryview], None] | None = None
        self._early: deque[tuple[Any, memoryview]] = deque()
        self._lock = threading.Lock()

    @property
    def is_listening(self) -> bool:
        return self._callback is not None

    def listen(self, callback: Callable[[Any, memoryview], None]) -> None:
        with self._lock:
            self._callback = callback
            while self._early:
                callback(*self._early.popleft())

    def deliver(self, peer: Any, message: memoryview) -> None:
        with self._lock:
            if self._callback:
                self._callback(peer, message)
            else:
                self._early.append((peer, message))


def bytes_of(tensor: torch.Tensor) -> np.ndarray:
    """Return a view of the memory of a contiguous CPU tensor."""
    return tensor.as_strided([tensor.numel()], [1]).view(torch.uint8).numpy()
