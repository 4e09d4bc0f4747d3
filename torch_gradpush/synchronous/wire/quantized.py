"""Sending a share in a few bits an element.

Each link has a reference ``r`` that both ends hold:

    sender:     codes = encode(z - r)
    both ends:  r <- r + decode(codes),  and the new r is the share's value

So the error shrinks as training settles. A link with no reference, or one that ``z`` has jumped away from, sends ``z``
uncompressed, and that becomes ``r``. A link that is new after a change of ranks starts from ``r = 0`` with 8 bits
instead. With ``wire_bits=8``, ``r`` is zero every time.

A tensor here has one row for each link of a batch. ``batching.py`` makes the batches and ``quantizer.py`` the slices.
"""

import functools
from collections.abc import Iterator

import torch

from ...backends import Backend, Edge, Payload, Route, Share
from ...backends.buffers import Buffer
from ...numerics import quantizer
from . import HostRead, Transfer, Wire
from .batching import batches, merged, row_of, rows_of, senders, stack
from .references import References


class QuantizedWire(Wire):
    """Quantizes rows of ``width`` elements on ``device``. The references, and uncompressed values, have ``dtype``."""

    def __init__(self, dtype: torch.dtype, bits: int, width: int, device: torch.device) -> None:
        super().__init__(dtype)
        self.limit = min(self.limit, quantizer.LIMIT)
        self.references = References(dtype) if bits < 8 else None
        self._quantizer = quantizer.Quantizer(bits, width, device)
        self._device = device
        self._announced: list[Edge] = []
        # For each announced link, this holds the norms of z - r and of r.
        self._measured: dict[Edge, tuple[float, float]] = {}

    def __str__(self) -> str:
        return f"the {self._quantizer.bits}-bit wire"

    @functools.cached_property
    def _first_quantizer(self) -> quantizer.Quantizer:
        return quantizer.Quantizer(8, self._quantizer.width, self._device)

    def _encode(self, links: list[Edge], z: torch.Tensor, signs: torch.Tensor) -> torch.Tensor:
        return self._quantizer.encode(z, signs, minus=self._references("out", links))

    def _advance(self, side: str, links: list[Edge], payloads: list[Payload], signs: torch.Tensor) -> torch.Tensor:
        """Update the links' references and return them. Both ends of a link run this on the same bytes."""
        data = stack([payload.data for payload in payloads]).to(signs.device, non_blocking=True)
        if payloads[0].is_quantized:
            r = self._quantizer.decode(data, signs, self.dtype, plus=self._references(side, links))
        elif data.shape[1] < self._quantizer.width * self.dtype.itemsize:
            r = self._first_quantizer.decode(data, signs, self.dtype)
        else:
            r = data.view(self.dtype)
        if self.references:
            for link, row in zip(links, rows_of(r)):
                self.references.set(side, link, row)
        return r

    def _references(self, side: str, links: list[Edge]) -> torch.Tensor | None:
        if not self.references:
            return None
        rows = []
        for link in links:
            if (row := self.references.get(side, link)) is None:
                raise RuntimeError(
                    f"node {link[1]} lacks the reference that node {link[0]} has used: resume all ranks from "
                    "the same checkpoint"
                )
            rows.append(row)
        return stack(rows)

    def announce(self, backend: Backend, route: Route) -> None:
        if self.references:
            self._measured = {}
            outgoing, _ = backend.links(route)
            self._announced = [link for link in outgoing if self.references.get("out", link) is not None]

    def host_reads(self, values: torch.Tensor) -> list[HostRead]:
        def ask(links: list[Edge]) -> HostRead:
            r = self._references("out", links)
            assert r is not None
            norms = self._quantizer.distances(senders(values, links), r)
            return HostRead(norms.flatten(), lambda read: self._measured.update(zip(links, zip(read[::2], read[1::2]))))

        return [ask(links) for links in batches(self._announced, values)]

    def _can_quantize(self, link: Edge) -> bool:
        if not self.references:
            return True
        if link in self._measured:
            return self.references.is_within_threshold(link, *self._measured[link])
        return self.references.get("out", link) is not None

    def send(self, backend: Backend, route: Route, source: Buffer, weight: torch.Tensor, index: int) -> Transfer:
        outgoing, incoming = backend.links(route)
        signs = self._quantizer.signs(f"round {index}")
        values = source.values
        payloads = self._payloads(outgoing, values, weight, signs)
        receive = backend.exchange(payloads, incoming, self._quantizer.bytes)
        measured, self._measured, self._announced = self._measured, {}, []

        def decoded(side: str, payloads: dict[Edge, Payload]) -> Iterator[tuple[list[Edge], torch.Tensor]]:
            kinds = {link: (not payload.is_quantized, len(payload.data)) for link, payload in payloads.items()}
            for kind in sorted({*kinds.values()}):
                for links in batches([link for link in payloads if kinds[link] == kind], values):
                    yield links, self._advance(side, links, [payloads[link] for link in links], signs)

        # Neither function changes a reference until it is called, so a cancelled round leaves no trace in a save.
        @functools.cache
        def sent() -> list[Share]:
            if self.references:
                for link, norms in measured.items():
                    self.references.adapt_threshold(link, *norms)
            return merged(decoded("out", payloads), payloads, 0, values)

        @functools.cache
        def arrivals() -> list[Share]:
            arrived = receive()
            return merged(decoded("in", arrived), arrived, 1, values)

        return Transfer(sent, arrivals, bytes=sum(len(payload.data) + 16 for payload in payloads.values()))

    def _payloads(
        self, links: list[Edge], values: torch.Tensor, weight: torch.Tensor, signs: torch.Tensor
    ) -> dict[Edge, Payload]:
        codes: dict[Edge, torch.Tensor] = {}
        for batch in batches([link for link in links if self._can_quantize(link)], values):
            codes.update(zip(batch, self._encode(batch, senders(values, batch), signs)))
        payloads, weights = {}, weight[:, 0].tolist()
        for link in links:
            row = row_of(link[0], values)
            data = codes[link] if link in codes else self._fresh_start(link, values[row], signs)
            payloads[link] = Payload(weights[row], data, is_quantized=link in codes)
        return payloads

    def _fresh_start(self, link: Edge, z: torch.Tensor, signs: torch.Tensor) -> torch.Tensor:
        is_new = self.references and self.references.redrawn and self.references.get("out", link) is None
        if (
            is_new and quantizer.quantized_bytes(len(z), 8) < len(z) * self.dtype.itemsize
        ):  # The receiver tells 8-bit data from uncompressed values by their size.
            return self._first_quantizer.encode(z[None], signs)[0]
        return z.to(self.dtype, copy=True).view(torch.uint8)
