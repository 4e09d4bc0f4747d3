"""How a share's values travel: in full, in a narrower dtype, or coded in a few bits.

Whatever the wire does to them, the sender subtracts exactly what the receiver adds, so the sum of ``x`` is conserved.
"""

from collections.abc import Callable, Iterator
from itertools import groupby
from typing import NamedTuple

import torch

from ..backends import Backend, Link, Parcel, Route, Share
from ..backends.buffers import SLICE, Message, blend, factor
from . import coder

_COMMON = "common"


class Transit(NamedTuple):
    """One round on its way."""

    wait: Callable[[], list[Share]]
    subtract: Callable[[torch.Tensor, torch.Tensor], None]
    """Takes what was sent out of the sender's ``z``, given the ``y`` that remains. Call it once."""
    buffers: list[Message]
    """In use until the round has been mixed in."""
    bytes: int


class Wire:
    """Sends the same values, in ``dtype``, to every out-neighbour."""

    keeps_references = False

    def __init__(self, dtype: torch.dtype) -> None:
        self.dtype, self.limit = dtype, torch.finfo(dtype).max
        self.references: dict[str, torch.Tensor] = {}

    def __str__(self) -> str:
        return str(self.dtype)

    def send(self, backend: Backend, route: Route, own: Message, weight: torch.Tensor, index: int) -> Transit:
        """Start round ``index``. Each out-neighbour of a node gets that node's ``weight``."""
        message = own
        if self.dtype != own.pool.dtype:
            message = own.pool.take(self.dtype, own.pool.device)
            message.values.copy_(own.values)
        message.set_weight(weight)

        def subtract(values: torch.Tensor, kept: torch.Tensor) -> None:
            if values is not message.values:
                blend(values, message.values, factor(-weight * route.out_degree / kept, values))

        size = int(route.out_degree.sum()) * len(message.raw) // len(weight)
        return Transit(backend.push(route, message), subtract, [message], size)

    def reset(self, common: torch.Tensor | None) -> None:
        """Forget the references, with no round in flight. ``common`` is a row that every node holds, if any."""
        self.references.clear()
        if self.keeps_references and common is not None:
            self.references[_COMMON] = common.to(self.dtype, copy=True)

    def send_in_full(self) -> None:
        """``z`` has jumped, so the references are far from it. The receivers need not be told."""
        for name in [name for name in self.references if not name.startswith("in")]:
            if name == _COMMON:
                self.references["in " + _COMMON] = self.references[name]
            del self.references[name]


class CodedWire(Wire):
    """Each link has a reference ``r`` that both ends hold. The sender codes ``z - r``, and both add the decoded
    difference to ``r``, which is then the share's value. So the error shrinks as training settles.

    A link starts from the common reference, or else with one message in full. At 8 bits ``r`` is zero every time.
    """

    def __init__(self, dtype: torch.dtype, bits: int) -> None:
        super().__init__(dtype)
        self.bits, self.keeps_references, self.limit = bits, bits < 8, min(self.limit, coder.LIMIT)

    def __str__(self) -> str:
        return f"the {self.bits}-bit wire"

    def send(self, backend: Backend, route: Route, own: Message, weight: torch.Tensor, index: int) -> Transit:
        pool = own.pool
        outgoing, incoming = backend.links(route)
        signs = coder.random_signs(f"round {index}", coder.BLOCK).to(pool.device, non_blocking=True)
        parcels = self._encode(outgoing, own.values, weight[:, 0].tolist(), signs)
        receive = backend.exchange(parcels, incoming, coder.coded_bytes(pool.width, self.bits))
        buffers: list[Message] = []
        shares: list[Share] = []

        @torch.no_grad()
        def wait() -> list[Share]:
            if not shares and (arrived := receive()):
                buffers.append(pool.take(pool.dtype, pool.device))
                mass = [0.0] * pool.nodes
                for link, parcel in arrived.items():
                    mass[_row(link[1], pool.nodes)] += parcel.weight
                self._blend("in", arrived, signs, buffers[0].values.zero_(), mass)
                shares.append(Share(buffers[0].values, weight.new_tensor(mass)[:, None]))
            return shares

        def subtract(values: torch.Tensor, kept: torch.Tensor) -> None:
            self._blend("out", parcels, signs, values, (-kept[:, 0]).tolist())

        return Transit(wait, subtract, buffers, sum(len(parcel.data) + 16 for parcel in parcels.values()))

    def _encode(
        self, links: list[Link], values: torch.Tensor, weights: list[float], signs: torch.Tensor
    ) -> dict[Link, Parcel]:
        nodes, width = values.shape
        coded = [link for link in links if not self.keeps_references or self._reference("out", link) is not None]
        data: dict[Link, torch.Tensor] = {}
        for batch in _batches(coded, width):
            pieces = []
            for columns in _columns(width):
                change = _stack([values[_row(src, nodes), columns] for src, _ in batch])
                if self.keeps_references:
                    change = change - _stack([self.references[_name("out", link)][columns] for link in batch])
                pieces.append(coder.encode(change, self.bits, signs))
            data.update(zip(batch, torch.cat(pieces, dim=1)))
        parcels = {}
        for link in links:
            row = _row(link[0], nodes)
            body = data[link] if link in data else values[row].to(self.dtype, copy=True).view(torch.uint8)
            parcels[link] = Parcel(weights[row], body, link in data)
        return parcels

    def _blend(
        self, side: str, parcels: dict[Link, Parcel], signs: torch.Tensor, target: torch.Tensor, masses: list[float]
    ) -> None:
        """``target += sum (weight / mass) (r - target)`` over each node's links, each ``r`` updated first."""
        nodes, width = target.shape
        rows = {link: _row(link[side == "in"], nodes) for link in parcels}
        single = len(parcels) == 1
        for columns in _columns(width):
            part = target[:, columns]
            before = part if single else part.clone()
            for coded, links in groupby(parcels, lambda link: parcels[link].coded):
                for batch in _batches(list(links), width):
                    values = self._advance(side, {link: parcels[link] for link in batch}, coded, signs, columns, width)
                    fractions = [parcels[link].weight / (masses[rows[link]] or 1) for link in batch]
                    if single:
                        part[rows[batch[0]]].lerp_(values[0].to(part.dtype), fractions[0])
                        continue
                    index = torch.tensor([rows[link] for link in batch], device="cpu")
                    index = index.to(part.device, non_blocking=True)
                    scale = torch.tensor(fractions, dtype=part.dtype, device="cpu").to(part.device, non_blocking=True)
                    part.index_add_(0, index, (values - before.index_select(0, index)).mul_(scale[:, None]))

    def _advance(
        self, side: str, parcels: dict[Link, Parcel], coded: bool, signs: torch.Tensor, columns: slice, width: int
    ) -> torch.Tensor:
        """Those columns of the links' new references. Both ends of a link run this on the same bytes."""
        if coded:
            span = slice(coder.coded_bytes(columns.start, self.bits), coder.coded_bytes(columns.stop, self.bits))
            data = _stack([parcel.data[span] for parcel in parcels.values()]).to(signs.device, non_blocking=True)
            values = coder.decode(data, self.bits, signs, columns.stop - columns.start)
        else:
            values = _stack([parcel.data.view(self.dtype)[columns] for parcel in parcels.values()])
            values = values.to(signs.device, non_blocking=True)
        if not self.keeps_references:
            return values.to(self.dtype)
        references = []
        for link, row in zip(parcels, values):
            if (reference := self._reference(side, link)) is None:
                if coded:
                    raise RuntimeError(
                        f"node {link[1]} lacks the reference that node {link[0]} has coded against: resume all ranks "
                        "from the same checkpoint"
                    )
                with torch.inference_mode(False):
                    reference = self.references[_name(side, link)] = row.new_zeros(width, dtype=self.dtype)
            references.append(reference[columns].add_(row) if coded else reference[columns].copy_(row))
        return _stack(references)

    def _reference(self, side: str, link: Link) -> torch.Tensor | None:
        name = _name(side, link)
        common = self.references.get(_COMMON, self.references.get(f"{side} {_COMMON}"))
        if name not in self.references and common is not None:
            with torch.inference_mode(False):
                self.references[name] = common.clone()
        return self.references.get(name)


def _name(side: str, link: Link) -> str:
    return f"{side} {link[0]}>{link[1]}"


def _row(node: int, nodes: int) -> int:
    """A simulation has a row for each node, and a rank only its own."""
    return node if nodes > 1 else 0


def _stack(rows: list[torch.Tensor]) -> torch.Tensor:
    return rows[0][None] if len(rows) == 1 else torch.stack(rows)


def _columns(width: int) -> Iterator[slice]:
    """The coder makes many passes, so it works on pieces that stay in the cache."""
    return (slice(start, min(start + SLICE, width)) for start in range(0, width, SLICE))


def _batches(links: list[Link], width: int) -> Iterator[list[Link]]:
    size = max(1, SLICE // max(1, width))
    return (links[start : start + size] for start in range(0, len(links) if width else 0, size))
