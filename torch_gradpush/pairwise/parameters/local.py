"""Reading and correcting chunks of one process's tensors, whatever their devices, dtypes and memory formats."""

import functools
import itertools
from collections.abc import Collection

import torch

from ...numerics.finite import largest_magnitude
from ..interfaces import Correction, Plan
from ..layout import Chunk, Layout, Segment, as_real, local, match_range, read_range
from ..tracking.drift import Drift
from .remainders import exact_value, rounded_and_remainder
from .staging import Staging


class LocalParameters:
    """The ``Parameters`` of one process. Only the training thread may use them."""

    def __init__(self, params: list[torch.Tensor], layout: Layout | None = None) -> None:
        self.params = params
        self._as_built = [local(param).detach() for param in params]
        self.layout = layout or Layout([as_real(tensor).numel() for tensor in self._as_built])
        self.stored_dtype = functools.reduce(torch.promote_types, (param.dtype.to_real() for param in params))
        self.dtype = torch.promote_types(self.stored_dtype, torch.float32)
        self.staging = Staging(self.dtype)
        self._remainders = {
            position: torch.zeros(size, dtype=torch.int16, device=param.device)
            for position, (param, size) in enumerate(zip(params, self.layout.sizes))
            if param.dtype.to_real().itemsize == 2
        }
        self.drift: Drift | None = None
        self.deferred: Collection[torch.Tensor] = ()
        self._deferred_corrections: dict[int, torch.Tensor] = {}
        self._left_out: set[int] = set()

    def track(self, may_lend: bool) -> Drift:
        """Start a new drift estimate, which the plans then update."""
        self.drift = None  # The old estimate is freed before the new one is allocated.
        self.drift = Drift(self.params, self.layout, self.staging, self.dtype, may_lend)
        return self.drift

    def defer(self, params: Collection[torch.Tensor]) -> None:
        """Leave these parameters as they are. They get their corrections once a later call leaves them out."""
        self.deferred = params

    def leave_out(self, positions: set[int]) -> None:
        """Drop the corrections of these tensors, because something else gossips them."""
        self._left_out = positions

    @property
    def has_deferred_corrections(self) -> bool:
        return bool(self._deferred_corrections)

    def drop_deferred_corrections(self) -> None:
        self.deferred, self._deferred_corrections = (), {}

    @torch.no_grad()
    def run(self, plan: Plan) -> None:
        for position in [*self._deferred_corrections]:
            if self.params[position] not in self.deferred:
                self._add([self._whole(position)], [self._deferred_corrections.pop(position)], 1.0)
        uploaded = self._upload(plan.corrections)
        for correction, (segments, parts) in zip(plan.corrections, uploaded):
            if correction.weight:
                self._add(segments, parts, correction.weight)
            if self.drift and correction.gains:
                self.drift.add(segments, parts, [gain * correction.weight for gain in correction.gains])
        if self.drift:
            self.drift.report_slopes([item.chunk for item in plan.corrections], uploaded, plan.on_slopes)
        for chunk, deliver in plan.reads:
            self.staging.fetch(self._parts(chunk), deliver)
        self.staging.flush()

    def wait_for_deliveries(self) -> None:
        self.staging.wait()

    def largest_magnitude(self) -> float:
        return max(largest_magnitude(self._tensor(position).detach()) for position in range(len(self.params)))

    @torch.no_grad()
    def read(self, chunk: Chunk) -> torch.Tensor:
        parts = self._parts(chunk) or [torch.zeros(0, dtype=self.dtype, device="cpu")]
        return torch.cat([part.to(parts[0].device) for part in parts])

    @torch.no_grad()
    def write(self, chunk: Chunk, values: torch.Tensor) -> None:
        segments = self.layout.segments(chunk)
        for segment, part in zip(segments, values.split([segment.length for segment in segments])):
            self._write(segment, part.to(self._as_built[segment.position].device))

    def is_16_bit(self, position: int) -> bool:
        return position in self._remainders

    def exact(self, position: int) -> torch.Tensor:
        """Return the parameter, or for a 16-bit one a float32 copy with its remainder."""
        tensor = self._tensor(position).detach()
        if not self.is_16_bit(position):
            return tensor
        real = as_real(tensor)
        values = exact_value(real, self._remainders[position].view(real.shape))
        return torch.view_as_complex(values) if tensor.is_complex() else values

    def assign(self, position: int, exact: torch.Tensor) -> None:
        if self.is_16_bit(position):
            self._write(self._whole(position), as_real(exact).reshape(-1))
        else:
            self._tensor(position).detach().copy_(exact)

    def load_remainder(self, position: int, exact: torch.Tensor) -> None:
        """Take the remainder from a stored value. The parameter itself may be loaded before or after this."""
        _, remainder = rounded_and_remainder(as_real(exact), self.params[position].dtype.to_real())
        self._remainders[position].copy_(remainder.reshape(-1))

    def _upload(self, corrections: list[Correction]) -> list[tuple[list[Segment], list[torch.Tensor]]]:
        """Return each correction's segments, and its difference in each of them on that tensor's device."""
        all_segments = [self.layout.segments(correction.chunk) for correction in corrections]
        parts = [
            part
            for correction, segments in zip(corrections, all_segments)
            for part in correction.difference.to(self.dtype).split([segment.length for segment in segments])
        ]
        devices = [self._as_built[segment.position].device for segments in all_segments for segment in segments]
        uploaded = iter(self.staging.upload(parts, devices))
        return [(segments, [*itertools.islice(uploaded, len(segments))]) for segments in all_segments]

    def _add(self, segments: list[Segment], parts: list[torch.Tensor], weight: float) -> None:
        pairs = []
        for segment, part in zip(segments, parts):
            position, start, stop = segment
            if position in self._left_out:
                continue
            if self.deferred and self.params[position] in self.deferred:
                if position not in self._deferred_corrections:
                    with torch.inference_mode(False):
                        self._deferred_corrections[position] = part.new_zeros(self.layout.sizes[position])
                pairs.append((self._deferred_corrections[position][start:stop], part))
            elif self.is_16_bit(position):
                self._write(segment, self._read(segment).add_(part, alpha=weight))
            else:
                pairs += match_range(self._tensor(position), start, stop, part)
        if pairs:
            targets, addends = zip(*pairs)
            torch._foreach_add_(targets, addends, alpha=weight)

    def _parts(self, chunk: Chunk) -> list[torch.Tensor]:
        """Return the chunk's values in each of its tensors, with their deferred corrections."""
        parts = []
        for segment in self.layout.segments(chunk):
            if (values := self._read(segment)).dtype != self.dtype:
                values = values.to(self.dtype)
            if (deferred := self._deferred_corrections.get(segment.position)) is not None:
                values = values + deferred[segment.start : segment.stop]
            parts.append(values)
        return parts

    def _read(self, segment: Segment) -> torch.Tensor:
        position, start, stop = segment
        values = read_range(self._tensor(position), start, stop)
        return exact_value(values, self._remainders[position][start:stop]) if self.is_16_bit(position) else values

    def _write(self, segment: Segment, values: torch.Tensor) -> None:
        (position, start, stop), tensor = segment, self._tensor(segment.position)
        if self.is_16_bit(position):
            values, remainder = rounded_and_remainder(values, tensor.dtype.to_real())
            self._remainders[position][start:stop].copy_(remainder)
        for view, part in match_range(tensor, start, stop, values):
            view.copy_(part)

    def _whole(self, position: int) -> Segment:
        return Segment(position, 0, self.layout.sizes[position])

    def _tensor(self, position: int) -> torch.Tensor:
        """Return the parameter, or its old tensor if the user has reshaped or moved it with exchanges under way."""
        param, as_built = local(self.params[position]), self._as_built[position]
        return param if param.shape == as_built.shape and param.device == as_built.device else as_built
