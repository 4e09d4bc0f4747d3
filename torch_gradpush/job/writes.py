"""Noticing that the user has loaded weights between steps.

Shares in flight, and a coded wire's references, still hold the old weights and would pull the new ones back. So a
*load* also replaces the values in the shares on their way to this rank. An *edit*, such as a clamp or a projection,
must not: made at every step, it would cut the rank off from its peers. The two are told apart on a sample of each
parameter.
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import torch

from ..backends import Backend, Share
from ..rule.bundle import Bundle
from .agreement import digest
from .records import Record

_SAMPLE = 64
_RARE = 3
"""Of writes that follow each other closely, so many count as loads however small, if they change most numbers."""
_MOST_LOADS_IN_A_ROW = 8


class _Watch:
    """What one bundle's parameters were when this package last saw them."""

    def __init__(self, bundle: Bundle) -> None:
        self.bundle = bundle
        self.counts = [min(width, _SAMPLE) for width in bundle.widths]
        starts = np.cumsum([0, *bundle.widths])
        columns = [start + np.arange(n) * w // max(n, 1) for start, w, n in zip(starts, bundle.widths, self.counts)]
        self._columns = torch.from_numpy(np.concatenate(columns)).to(bundle.device, non_blocking=True)
        self.sample = bundle.z.new_full((len(bundle.z), sum(self.counts)), torch.nan)  # unknown
        self.move: torch.Tensor | float = 0.0
        """How far the last step moved the sample."""
        self.written = [False] * len(bundle.params)
        """Since the last step."""
        self._versions: list[int] | None = None
        # A write through .data leaves the versions alone, so on the CPU one parameter is also looked at in each step.
        self._probed = max(bundle.params, key=torch.numel)
        spots = np.linspace(0, self._probed.numel() - 1, min(self._probed.numel(), _SAMPLE), dtype=np.int64)
        self._spots, self._probe = torch.from_numpy(spots), self._probed

    def take_sample(self) -> torch.Tensor:
        return self.bundle.z.index_select(1, self._columns)

    def remember(self, sample: torch.Tensor) -> None:
        self.sample, self._versions = sample, self._read_versions()
        if self._probed.is_cpu:
            self._probe = self._probed.take(self._spots)

    def may_be_written(self) -> bool:
        if self._versions != self._read_versions():
            return True
        return self._probed.is_cpu and not torch.equal(self._probe, self._probed.take(self._spots))

    def look(self) -> tuple[list[int], float]:
        """How many of each parameter's sampled numbers have changed, and the squared size of the change."""
        self.bundle.read()
        sample = self.take_sample()
        change = (sample - self.sample).nan_to_num_(0.0).cpu()
        totals = np.cumsum([0, *change.count_nonzero(0).tolist()])
        changed = np.diff(totals[np.cumsum([0, *self.counts])]).tolist()
        versions = self._read_versions()
        touched = [old != new for old, new in zip(self._versions or versions, versions)]
        self.written = [any(signs) for signs in zip(self.written, changed, touched)]
        self.remember(sample)
        return changed, float(change.double().square().sum())

    def replace_in_flight(self, chosen: Sequence[object]) -> None:
        """Give the chosen parameters' present values to the shares on their way here. Their weights stay."""
        bundle = self.bundle
        for pending in bundle.push_sum.in_flight if any(chosen) else ():
            shares = [Share(share.values.to(bundle.z, copy=True), share.weight.clone()) for share in pending.wait()]
            for share in shares:
                for theirs, own, replaced in zip(bundle.split(share.values[:, : bundle.width]), bundle.views, chosen):
                    if replaced:
                        theirs.copy_(own)
            pending.wait = shares.copy

    def _read_versions(self) -> list[int]:
        with suppress(RuntimeError):  # tensors made in inference mode have none
            return [param._version for param in self.bundle.params]
        return [0] * len(self.bundle.params)


class Writes:
    """Watches ``bundles``. ``horizon`` is the number of steps for which a share can be on its way."""

    def __init__(self, bundles: list[Bundle], horizon: int, saved: dict[torch.Tensor, Record]) -> None:
        self._watches, self._horizon = [_Watch(bundle) for bundle in bundles], horizon
        self._last_write = self._recent_writes = self._loads_in_a_row = 0
        for watch in self._watches:
            for param, part in zip(watch.bundle.params, watch.sample.split(watch.counts, dim=1)):
                # A cast changes every number, and is no load.
                if (seen := saved.get(param, {}).get("seen")) and seen["eps"] == torch.finfo(param.dtype).eps:
                    part.copy_(seen["sample"])
                    watch.move = seen["move"]
                    self._last_write, self._recent_writes, self._loads_in_a_row = seen["writes"]

    def export(self, records: dict[torch.Tensor, Record]) -> None:
        """Add to ``records`` what a resumed run needs to judge writes as this one would."""
        for watch in (watch for watch in self._watches if not watch.sample.isnan().any()):
            shared: dict[str, Any] = {"eps": torch.finfo(watch.bundle.dtype).eps, "move": float(watch.move)}
            shared |= {"writes": [self._last_write, self._recent_writes, self._loads_in_a_row]}
            for param, part in zip(watch.bundle.params, watch.sample.split(watch.counts, dim=1)):
                records[param]["seen"] = shared | {"sample": part.clone()}

    @torch.no_grad()
    def note_step(self) -> None:
        """Call while the bundles' values still hold the step's result."""
        for watch in self._watches:
            sample = watch.take_sample()
            watch.move = torch.dist(sample, watch.sample)
            watch.remember(sample)
            watch.written = [False] * len(watch.written)

    @torch.no_grad()
    def note_own_write(self) -> None:
        self._recent_writes = self._loads_in_a_row = 0
        for watch in self._watches:
            watch.bundle.read()
            watch.remember(watch.take_sample())
            watch.written = [False] * len(watch.written)

    @torch.no_grad()
    def notice(self, step: int, thorough: bool = False) -> None:
        """Look for writes made after ``step``, and deal with a load. Not a collective."""
        if not (self._watches and (thorough or any(watch.may_be_written() for watch in self._watches))):
            return
        changes, squares = zip(*(watch.look() for watch in self._watches))
        if sum(squares) and self._is_load(step, changes, sum(squares)):
            for watch, changed in zip(self._watches, changes):
                watch.replace_in_flight(watch.written if any(changed) else changed)
                if any(changed) and not watch.bundle.push_sum.sent:  # an early push still needs its references
                    watch.bundle.push_sum.wire.send_in_full()

    def _is_load(self, step: int, changes: Sequence[list[int]], squared_size: float) -> bool:
        quiet, self._last_write = step - self._last_write, step
        self._recent_writes = 1 + self._recent_writes * (quiet <= 8 * self._horizon)
        # The point before the last step was feasible, so a projection moves no further than that step did.
        jumps = squared_size > 4 * sum(float(watch.move) ** 2 for watch in self._watches)
        sampled = sum(len(w.sample) * n for w, row in zip(self._watches, changes) for n, c in zip(w.counts, row) if c)
        rare = self._recent_writes <= _RARE and 2 * sum(map(sum, changes)) > sampled
        # Large writes that go on and on, such as injected noise, are part of the training.
        self._loads_in_a_row = (jumps or rare) * (1 + self._loads_in_a_row * (quiet <= 2 * self._horizon))
        return 0 < self._loads_in_a_row <= _MOST_LOADS_IN_A_ROW

    @torch.no_grad()
    def settle(self, backend: Backend, step: int, activity: str) -> None:
        """Collective: ``notice``, and whatever its size, count as loaded a write that has left all the nodes equal."""
        self.notice(step, thorough=True)
        for watch in self._watches:
            if watch.bundle.push_sum.in_flight:
                mine = torch.tensor(watch.written, dtype=torch.int64, device="cpu")
                if any(written := backend.maximum(mine, activity).tolist()):
                    prints = [
                        _fingerprint(p, len(watch.sample)) if w else 0 for p, w in zip(watch.bundle.params, written)
                    ]
                    equal = backend.agree(prints, activity)
                    watch.replace_in_flight([same and bool(print_) for same, print_ in zip(equal, prints)])


def _fingerprint(param: torch.Tensor, nodes: int) -> int:
    """0 if the nodes of a simulation differ."""
    rows = param.detach().cpu().reshape(nodes, param.numel() // nodes).contiguous()
    return digest(rows[0].view(torch.uint8).numpy()) if (rows == rows[0]).all() else 0
