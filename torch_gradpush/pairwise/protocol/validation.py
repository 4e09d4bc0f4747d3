"""Checking an exchange's message from a peer that is not trusted to be correct."""

import math
import struct

import numpy as np
import torch

from ...numerics.chunk_quantizer import largest_scale
from ...numerics.finite import within
from ...numerics.quantizer import BLOCK, LIMIT
from ..layout import Layout
from ..tracking.offset import LEAST_BITS
from .arithmetic import MOST_WEIGHT, Encoding
from .chunk_cycle import LARGEST_DEVICE_CHUNK
from .messages import Kind, Message, parse


def checked_message(data: memoryview, layout: Layout, encoding: Encoding) -> Message:
    """Return the message, or raise ValueError if it is malformed or holds a value that is not finite."""
    try:
        message = parse(data)
    except struct.error:
        raise ValueError("an exchange's header is cut short") from None
    sender, kind, (start, stop) = message.sender, Kind(message.kind), message.chunk
    numbers = (message.serial, message.waited, sender.job_step, sender.step_seconds, sender.loaded_at, sender.own_step)
    sizes = (sender.largest, sender.jumped_at, sender.rate, sender.seconds, sender.best_rate, sender.best_seconds)
    _require(all(0 <= size < math.inf for size in (*sizes, message.squared_distance)), "a size is out of range")
    _require(all(0 <= number < 2**53 for number in numbers) and math.isfinite(sender.slope), "a number is out of range")
    _require(
        max(sender.generation, sender.loads) < 2**31 and 0 <= message.weight <= MOST_WEIGHT, "a count is too large"
    )
    if kind not in (Kind.REQUEST, Kind.ANSWER):
        return message
    bits = encoding.bits or 0
    _require(message.bits in (bits, bits and max(bits, LEAST_BITS)), "it has another number of bits")
    fits = 0 <= start < stop <= min(layout.width, start + LARGEST_DEVICE_CHUNK)
    _require(fits and start % BLOCK == stop % BLOCK == 0, "its chunk is not one of this model's")
    tensors = len(layout.segments(message.chunk))
    is_request = kind == Kind.REQUEST
    gain_bytes = [(8 * tensors + 4) * bool(sender.generation)] if is_request else [0, 4 * tensors + 4]
    row_bytes = encoding._replace(bits=message.bits).row_bytes
    sizes_wanted = tensors * (not is_request), (stop - start) // BLOCK * row_bytes
    has_sizes = len(message.gains) in gain_bytes and (len(message.signals), len(message.payload)) == sizes_wanted
    _require(has_sizes, "its size does not fit its chunk")
    gains = np.frombuffer(message.gains, "<f4")
    _require(bool(np.isfinite(gains).all() and (gains >= 0).all()), "a gain is not finite")
    _require(bool((gains[-1:] < 1).all()), "its offset is too large")
    if bits:  # The codes stand for small integers, so only each block's scale can be wrong.
        is_finite = largest_scale(message.payload, message.bits) <= LIMIT
    else:
        is_finite = within(torch.frombuffer(bytearray(message.payload), dtype=encoding.dtype), encoding.limit)
    _require(is_finite, "a value is not finite")
    return message


def _require(condition: bool, problem: str) -> None:
    if not condition:
        raise ValueError(f"an exchange is malformed: {problem}")
