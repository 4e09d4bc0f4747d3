"""Holding back Ctrl-C until a step is whole."""

# The public module wraps this one, and tries to make an enum of each handler. That takes a tenth of a tiny step.
import _signal as signal  # type: ignore[import-not-found]
import math
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

_INSISTING_SECONDS = 1.0
"""A second Ctrl-C raises at once if it comes this much later. A launcher may pass on the first one right away."""
_pressed_at = math.inf


@contextmanager
def held_back() -> Iterator[None]:
    """Raise a Ctrl-C only at the end of the block. Waits in it must look at ``is_pending``.

    A handler of the user's or of a framework's is left alone, as it decides for itself when to stop.
    """
    global _pressed_at
    if not _on_main_thread() or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    try:
        signal.signal(signal.SIGINT, _note)
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        was_pressed, _pressed_at = is_pending(), math.inf
        if was_pressed:
            raise KeyboardInterrupt


def is_pending() -> bool:
    return _pressed_at < math.inf and _on_main_thread()


def _note(*_: object) -> None:
    global _pressed_at
    if time.monotonic() > _pressed_at + _INSISTING_SECONDS:
        raise KeyboardInterrupt
    _pressed_at = min(_pressed_at, time.monotonic())


def _on_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()
