"""Doing the arithmetic of a step's exchanges in a few large batches, and deciding which thread does it.

On the CPU that is the worker, so that the step only copies and adds. For a device the training thread queues it on the
step's own stream, and the worker gets the packed bytes once the device has got that far.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import chain
from typing import NamedTuple, TypeVar

import torch

from ...numerics.quantizer import BLOCK
from ..device import Device
from ..interfaces import Parameters
from ..layout import batches, grouped
from ..runtime import Runtime
from .arithmetic import Encoded, encode, mix
from .exchange import Exchange

_T = TypeVar("_T")


class Started(NamedTuple):
    """An exchange, with the job for the worker that takes its encoded chunk and the time at which that was read."""

    exchange: Exchange
    send: Callable[[Encoded, float], None]


def encode_and_send(started: list[Started], parameters: Parameters, runtime: Runtime) -> None:
    """The answers must come first."""
    device = parameters.device

    def encoded(batch: list[Started], gathered: Callable[[], torch.Tensor]) -> list[torch.Tensor]:
        return encode([item.exchange.pairing for item in batch], gathered(), parameters.layout, device)

    def encode_on_worker(batch: list[Started], gathered: Callable[[], torch.Tensor], read_at: float) -> None:
        _send(batch, encoded(batch, gathered), read_at)

    def deliver(batch: list[Started], fields: list[torch.Tensor]) -> None:
        runtime.submit(_send, batch, fields, runtime.now())

    planned = _batches(started, lambda item: item.exchange, device)
    copies = parameters.gather([[item.exchange.chunk for item in batch] for batch in planned])
    for batch in planned:
        if device.is_host:
            runtime.submit(encode_on_worker, batch, next(copies), runtime.now())
        else:
            device.fetch(encoded(batch, next(copies)), partial(deliver, batch))


def _send(batch: list[Started], fields: list[torch.Tensor], read_at: float) -> None:
    arrays, start = [field.numpy() for field in fields], 0
    for exchange, send in batch:
        rows = slice(start, start := start + exchange.chunk.length // BLOCK)
        send(Encoded(*(array[rows] for array in arrays)), read_at)


def corrections(agreed: list[Exchange], device: Device) -> tuple[list[list[Exchange]], Iterator[torch.Tensor]]:
    """Return batches whose chunks do not overlap, and their corrections. Computing those updates the references."""
    if device.is_host:
        return [[item] for item in agreed], (item.correction for item in agreed)
    planned = [*map(_without_overlaps, _batches(agreed, lambda item: item, device))]

    def mixed(layers: list[list[Exchange]]) -> Iterable[torch.Tensor]:
        rows = mix([item.pairing for layer in layers for item in layer], device)
        return rows.split([sum(item.chunk.length for item in layer) // BLOCK for layer in layers])

    return [*chain.from_iterable(planned)], chain.from_iterable(map(mixed, planned))


def _batches(items: list[_T], exchange: Callable[[_T], Exchange], device: Device) -> list[list[_T]]:
    if device.is_host:  # A chunk is cut to fit the cache already, and one that is alone takes fewer passes.
        return [[item] for item in items]
    alike = grouped(items, lambda item: exchange(item).bits)
    return [batch for some in alike for batch in batches(some, lambda item: exchange(item).chunk.length, device.batch)]


def _without_overlaps(exchanges: list[Exchange]) -> list[list[Exchange]]:
    """A GPU adds to all the tensors of one call at once, so two links' corrections of an element need two calls."""
    layers: list[list[Exchange]] = []
    for exchange in sorted(exchanges, key=lambda item: item.chunk):
        if layer := next((layer for layer in layers if layer[-1].chunk.stop <= exchange.chunk.start), None):
            layer.append(exchange)
        else:
            layers.append([exchange])
    return layers
