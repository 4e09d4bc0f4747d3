"""Parameters coalesced into flat buffers, and the state that lives beside them."""

from collections.abc import Callable, Hashable
from itertools import groupby

import torch

from ..backends.buffers import slices
from ..job.state.groups import Group
from .push_sum import PushSum
from .wire import Wire
from .wire.quantized import QuantizedWire
from .wire.references import End

WIDTH = 1 << 20
"""A bucket is closed at this many elements a node. That makes few messages, yet the first can leave early in backward.
"""
_DEVICE_FACTOR = 8
"""Buckets on a device are this much wider, because nothing leaves early there and each costs kernel launches."""
_LARGE = 1 << 13
"""From this many elements a tensor, copying into a flat buffer costs more than a call for each tensor does."""


class Bucket:
    """Parameters of one group, dtype, device and history. They travel in one message, so they have equal weights.

    Between steps ``z`` lives in the parameters, where the user may change it: ``read`` copies them into the push-sum
    values and ``write`` puts the result back. Arithmetic is in float32 or wider. With tracking, a row of values is
    ``z`` followed by ``s / y``.
    """

    def __init__(
        self,
        params: list[torch.Tensor],
        group: int = 0,
        period: int = 1,
        *,
        nodes: int = 1,
        average: bool = False,
        tracking: bool = False,
        wire_dtype: torch.dtype | None = None,
        wire_bits: int | None = None,
    ) -> None:
        # Sorting by trailing shape puts the parameters that ``_runs`` can concatenate next to each other.
        self.params = params = sorted(params, key=lambda param: tuple(param.shape[1 + (nodes > 1) :]))
        self.group, self.period = group, period
        self.dtype, self.device = params[0].dtype, params[0].device
        self.widths = [width_of(param, nodes) for param in params]
        self.shapes = [param.shape for param in params]
        self.width = sum(self.widths)
        self.has_large_tensors = self.device.type == "cpu" and nodes == 1 and self.width >= _LARGE * len(params)
        stored = self.dtype.to_real()
        self.wide = wide = torch.promote_types(stored, torch.float32)
        self._wire_dtype, self._wire_bits = wire_dtype or (wide if wire_bits else stored), wire_bits
        row = self.width * (1 + tracking)
        self.push_sum = PushSum(nodes, row, wide, self.device, self._make_wire(row))
        self.steps = self.rounds = 0
        self.cohort: tuple[int, ...] = ()
        """A label that separates unfrozen or reshaped parameters from others with as many steps, as their weights may
        differ.
        """
        names = ["master"] * (wide != stored) + ["average"] * average
        names += ["tracker", "previous_gradient"] * tracking
        self.kept = {name: torch.zeros(nodes, self.width, dtype=wide, device=self.device) for name in names}
        """The state that lasts between steps, in tensors of ``z``'s shape.

        ``master`` is the float32 ``z`` of 16-bit parameters.
        """
        self.kept_views = {name: self.split(flat) for name, flat in self.kept.items()}
        self._views: dict[int, list[torch.Tensor]] = {}
        # On the CPU, concatenating small tensors is five times as fast as copying them one by one.
        plain = self.device.type == "cpu" and nodes == 1 and self.dtype == wide and all(p.dim() for p in params)
        self._runs = _runs(params) if plain and not self.has_large_tensors else None

    def _make_wire(self, width: int) -> Wire:
        if self._wire_bits:
            return QuantizedWire(self._wire_dtype, self._wire_bits, width, self.device)
        return Wire(self._wire_dtype)

    @property
    def z(self) -> torch.Tensor:
        return self.push_sum.values[:, : self.width] if "tracker" in self.kept else self.push_sum.values

    @property
    def tracker(self) -> torch.Tensor:
        return self.push_sum.values[:, self.width :]

    @property
    def views(self) -> list[torch.Tensor]:
        """Views of ``z`` in the shapes of the parameters.

        They are cached for each of the few buffers that ``z`` moves among.
        """
        if (buffer := id(self.push_sum.values)) not in self._views:
            self._views[buffer] = self.split(self.z)
        return self._views[buffer]

    def split(self, flat: torch.Tensor) -> list[torch.Tensor]:
        """Return views of a buffer like ``z``, in the shapes of the parameters."""
        parts = zip(flat.split(self.widths, dim=1), self.shapes)
        if self.dtype.is_complex:
            return [torch.view_as_complex(part.view(*shape, 2)) for part, shape in parts]
        return [part.view(shape) for part, shape in parts]

    def gather(self, tensors: list[torch.Tensor], out: torch.Tensor | None = None) -> None:
        """Copy dense tensors of the parameters' shapes into ``out``, which is by default ``z``."""
        if self._runs is None:
            torch._foreach_copy_(self.views if out is None else self.split(out), tensors)
            return
        row = self.z if out is None else out
        for members, shape, strides, column in self._runs:
            torch.cat(tensors[members], out=row.as_strided(shape, strides, row.storage_offset() + column))

    def set_history(self, steps: int, rounds: int, cohort: tuple[int, ...]) -> None:
        self.steps, self.rounds, self.cohort = steps, rounds, cohort

    def count_step(self, step: int) -> None:
        self.steps += 1
        self.rounds += self.pushes_at(step)

    def pushes_at(self, step: int) -> bool:
        return step % self.period == 0

    @property
    def has_pushed(self) -> bool:
        """Whether the coming step's round has been sent."""
        return self.push_sum.has_sent(self.rounds)

    def begin(self) -> list[torch.Tensor]:
        """Make the values free to overwrite, and return the parameters at full precision."""
        self.push_sum.prepare_to_write()
        if "master" not in self.kept:
            return self.params
        # Where the float32 copy no longer rounds to the parameter, the user has written to the parameter, which then
        # wins.
        self.gather(self.params)
        for master, current in slices(self.kept["master"], self.z):
            torch.where(master.to(self.dtype.to_real()) == current, master, current, out=master)
        return self.kept_views["master"]

    def read(self) -> None:
        self.gather(self.begin())
        if "tracker" in self.kept:
            self.tracker.copy_(self.kept["tracker"])

    def write(self) -> None:
        torch._foreach_copy_(self.params, self.views)
        if "master" in self.kept:
            self.kept["master"].copy_(self.z)
        if "tracker" in self.kept:
            self.kept["tracker"].copy_(self.tracker)

    @torch.no_grad()
    def restart(self, origins: dict[End, End] | None) -> None:
        """Begin push-sum afresh from the present ``z``, for when the sum of ``y`` is no longer the number of nodes.

        The references are forgotten, unless there are ``origins`` to carry them over by.
        """
        self.push_sum.call_off()
        self.push_sum.weight.fill_(1)
        if origins is None:
            self.forget_references()
        elif references := self.push_sum.wire.references:
            references.carry_over(origins)
        if "tracker" in self.kept:
            self.kept["tracker"].copy_(self.kept["previous_gradient"])

    def forget_references(self) -> None:
        if references := self.push_sum.wire.references:
            references.clear()

    def note_equal_nodes(self) -> None:
        """Start the quantizer's references from the values, which every node must hold, with no round in flight."""
        if references := self.push_sum.wire.references:
            references.start_from(self.push_sum.values[0])


def width_of(param: torch.Tensor, nodes: int) -> int:
    """Return the number of real elements that each node has in ``param``."""
    return param.numel() // nodes * (1 + param.is_complex())


def make_buckets(
    groups: list[Group],
    histories: dict[torch.Tensor, Hashable],
    nodes: int,
    make: Callable[[list[torch.Tensor], int, int], Bucket],
) -> list[Bucket]:
    """Return buckets in the order of their pushes, which is about the order in which backward finishes them.

    Only the parameters in ``histories`` are taken, and only those with equal histories go together. The layout depends
    on nothing else but shapes, dtypes and order, so it is the same on all ranks.
    """
    placed: list[tuple[float, Bucket]] = []
    for index, group in enumerate(groups):
        params = group["params"]
        kinds: dict[Hashable, list[int]] = {}
        for position, param in reversed(list(enumerate(params))):
            if param in histories:
                kinds.setdefault((param.dtype, param.device, histories[param]), []).append(position)
        for positions in kinds.values():
            members, width = [], 0
            full = WIDTH if params[positions[0]].is_cpu else WIDTH * _DEVICE_FACTOR
            for position in positions:
                members.append(params[position])
                width += width_of(params[position], nodes)
                if width >= full or position == positions[-1]:
                    placed.append((position / len(params), make(members, index, group["period"])))
                    members, width = [], 0
    return [bucket for _, bucket in sorted(placed, key=lambda item: -item[0])]


def _runs(params: list[torch.Tensor]) -> list[tuple[slice, torch.Size, tuple[int, ...], int]]:
    """Return, for each run of parameters that can be concatenated, its positions, shape, strides and first column."""
    runs, position, column = [], 0, 0
    for shape, run in groupby(params, lambda param: param.shape[1:]):
        members = list(run)
        joint = torch.empty(sum(map(len, members)), *shape, device="meta")
        runs.append((slice(position, position + len(members)), joint.shape, joint.stride(), column))
        position, column = position + len(members), column + joint.numel()
    return runs
