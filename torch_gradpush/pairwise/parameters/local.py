"""Reading and correcting chunks of one process's parameters."""

import functools
from collections.abc import Collection

import torch
from torch import Tensor

from ...numerics.finite import largest_magnitude
from ..device import Device
from ..interfaces import Correction
from ..layout import Chunk, Layout, Segment, as_real, local
from ..tracking.drift import Drift
from ..tracking.offset import Offset
from .remainders import rounded_and_remainder
from .tensors import Part, Tensors, for_each


class LocalParameters:
    """The parameters of one process. Only the training thread may use them.

    The arithmetic is done on the first device among them that is not the CPU, if there is one.
    """

    def __init__(self, params: list[Tensor], layout: Layout | None = None) -> None:
        self.params = params
        self._as_built = [local(param).detach() for param in params]
        self.layout = layout or Layout([as_real(tensor).numel() for tensor in self._as_built])
        self.stored_dtype = functools.reduce(torch.promote_types, (param.dtype.to_real() for param in params))
        self.dtype = torch.promote_types(self.stored_dtype, torch.float32)
        self.device = Device(min(self._as_built, key=lambda tensor: tensor.is_cpu).device, self.dtype)
        self._remainders = {
            position: torch.zeros(size, dtype=torch.int16, device=param.device)
            for position, (param, size) in enumerate(zip(params, self.layout.sizes))
            if param.dtype.to_real().itemsize == 2
        }
        self._flats: dict[int, tuple[object, Tensor]] = {}
        self.tensors = Tensors(self._flat, self._remainders)
        self.drift: Drift | None = None
        self.offset = Offset(self.layout, self.device)
        self.deferred: Collection[Tensor] = ()
        self._deferred_corrections: dict[int, Tensor] = {}
        self._left_out: set[int] = set()

    def track(self) -> Drift:
        """Start a new drift estimate, which the corrections then update."""
        self.drift = None  # The old estimate is freed before the new one is allocated.
        self.drift = Drift(self.params, self.layout, self.device)
        return self.drift

    def release(self) -> None:
        """Free all that is as large as the parameters. They are gossiped no more."""
        self.drop_pending_corrections()
        self._remainders.clear()
        self.drift = None

    def defer(self, params: Collection[Tensor]) -> None:
        """Leave these parameters as they are. They get their corrections once a later call leaves them out."""
        self.deferred = params

    def add_deferred(self) -> None:
        due = [position for position in self._deferred_corrections if self.params[position] not in self.deferred]
        if due:
            self.tensors.add([(self.whole(position), self._deferred_corrections.pop(position)) for position in due])

    def leave_out(self, positions: set[int]) -> None:
        """Drop the corrections of these tensors, because something else gossips them."""
        self._left_out = positions

    @property
    def has_pending_corrections(self) -> bool:
        return bool(self._deferred_corrections or self.offset)

    def drop_pending_corrections(self) -> None:
        self.deferred, self._deferred_corrections = (), {}
        self.offset = Offset(self.layout, self.device)

    def correct(self, corrections: list[Correction], rows: Tensor) -> None:
        """Add the ``rows`` to chunks that do not overlap, and have tracking learn from them."""
        chunks = [correction.chunk for correction in corrections]
        if self.drift and any(correction.gains for correction in corrections):
            self.drift.learn(corrections, rows)
        self._add(self.layout.parts(chunks, self.offset.update(corrections, rows)))

    def take_back_offset(self) -> None:
        for chunk, rows in self.offset.take_back():
            self._add(self.layout.parts([chunk], rows))

    def copy_to(self, parts: list[Part]) -> None:
        """Fill each part with its segment's values."""
        for_each(torch._foreach_copy_, zip((place for _, place in parts), self._read([item for item, _ in parts])))

    def largest_magnitude(self) -> float:
        return max(largest_magnitude(self._tensor(position).detach()) for position in range(len(self.params)))

    def read(self, chunk: Chunk) -> Tensor:
        """Return a copy of the chunk's values, without the gaps between its tensors."""
        values = [part.to(self.device.device, self.dtype) for part in self._read(self.layout.segments(chunk))]
        return torch.cat(values) if values else torch.zeros(0, dtype=self.dtype, device="cpu")

    @torch.no_grad()
    def write(self, chunk: Chunk, values: Tensor) -> None:
        segments = self.layout.segments(chunk)
        self.tensors.write([*zip(segments, values.split([segment.length for segment in segments]))])

    def is_16_bit(self, position: int) -> bool:
        return position in self._remainders

    def exact(self, positions: list[int]) -> list[Tensor]:
        """Return the parameters, or for 16-bit ones float32 copies with their remainders."""
        narrow = [position for position in positions if self.is_16_bit(position)]
        exact = {position: self._tensor(position).detach() for position in positions}
        for position, values in zip(narrow, self.tensors.read([*map(self.whole, narrow)])):
            values = values.view(as_real(exact[position]).shape)
            exact[position] = torch.view_as_complex(values) if exact[position].is_complex() else values
        return [*exact.values()]

    @torch.no_grad()
    def assign(self, values: dict[int, Tensor]) -> None:
        """Do the opposite of ``exact``."""
        narrow = [(self.whole(at), as_real(exact).reshape(-1)) for at, exact in values.items() if self.is_16_bit(at)]
        self.tensors.write(narrow)
        for_each(torch._foreach_copy_, [(self._tensor(at), z) for at, z in values.items() if not self.is_16_bit(at)])

    def load_remainder(self, position: int, exact: Tensor) -> None:
        """Take the remainder from a stored value. The parameter itself may be loaded before or after this."""
        _, remainder = rounded_and_remainder(as_real(exact), self.params[position].dtype.to_real())
        self._remainders[position].copy_(remainder.reshape(-1))

    def whole(self, position: int) -> Segment:
        return Segment(position, 0, self.layout.sizes[position])

    def _add(self, parts: list[Part]) -> None:
        if not (self.deferred or self._left_out):
            self.tensors.add(parts)
            return
        now, later = [], []
        for (position, start, stop), addend in parts:
            if position in self._left_out:
                continue
            if self.params[position] not in self.deferred:
                now.append((Segment(position, start, stop), addend))
                continue
            if position not in self._deferred_corrections:
                with torch.inference_mode(False):
                    size, device = self.layout.sizes[position], self._as_built[position].device
                    self._deferred_corrections[position] = torch.zeros(size, dtype=self.dtype, device=device)
            later.append((self._deferred_corrections[position][start:stop], addend))
        for_each(torch._foreach_add_, later)
        self.tensors.add(now)

    def _read(self, segments: list[Segment]) -> list[Tensor]:
        """Return each segment's values, with its deferred corrections."""
        values = self.tensors.read(segments)
        for index, (position, start, stop) in enumerate(segments if self._deferred_corrections else ()):
            if position in self._deferred_corrections:
                values[index] = values[index] + self._deferred_corrections[position][start:stop]
        return values

    def _flat(self, position: int) -> Tensor:
        """Return a flat view of ``_tensor`` if there is one. It is kept until the parameter's data is replaced."""
        param = local(self.params[position])
        key = param.data_ptr(), param.stride()
        if position not in self._flats or self._flats[position][0] != key:
            with torch.inference_mode(False):
                tensor = as_real(self._tensor(position).detach())
                self._flats[position] = key, tensor.view(-1) if tensor.is_contiguous() else tensor
        return self._flats[position][1]

    def _tensor(self, position: int) -> Tensor:
        """Return the parameter, or its old tensor if the user has reshaped or moved it with exchanges under way."""
        param, as_built = local(self.params[position]), self._as_built[position]
        return param if param.shape == as_built.shape and param.device == as_built.device else as_built
