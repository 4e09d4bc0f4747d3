"""Parameters coalesced into flat buffers, and the state that lives beside them."""

from collections.abc import Callable, Sequence
from typing import Any

import torch

from .backends import Share
from .backends.buffers import slices
from .errors import check_memory
from .options import Options
from .push_sum import PushSum, Round

Record = dict[str, Any]
"""One parameter's state, as docs/checkpoints.md describes it."""

_WIDTH = 1 << 20
"""A bundle is closed at this many numbers a node: few messages, yet the first can leave early in backward."""


class Bundle:
    """Parameters of one group, dtype and device. They travel in one message, so they have equal weights.

    The parameters are the truth between steps: ``read`` fills the push-sum values from them and ``write`` puts the
    result back. Arithmetic is in float32 or wider. With tracking, the values are ``z`` followed by ``s / y``.
    """

    def __init__(self, params: list[torch.Tensor], group: int, period: int, options: Options) -> None:
        self.params, self.group, self.period = params, group, period
        self.dtype = params[0].dtype
        self._widths = [_width(param, options.nodes) for param in params]
        self._shapes = [param.shape for param in params]
        self.width = sum(self._widths)
        stored = self.dtype.to_real()
        wide = torch.promote_types(stored, torch.float32)
        self.push_sum = PushSum(
            options.nodes, self.width * (1 + options.tracking), wide, params[0].device, options.wire_dtype or stored
        )
        self.steps = self.rounds = self.finished = 0
        self.copied = False
        """``init_sync`` has been done."""
        self.staged = False
        """The values already hold this step's descent."""
        wanted = {
            "master": wide != stored,
            "average": options.average,
            "tracker": options.tracking,
            "previous_gradient": options.tracking,
        }
        self.kept = {name: torch.zeros_like(self.z) for name, needed in wanted.items() if needed}
        self._kept_views = {name: self.split(flat) for name, flat in self.kept.items()}
        self._viewed: torch.Tensor | None = None

    @property
    def z(self) -> torch.Tensor:
        return self.push_sum.values[:, : self.width]

    @property
    def tracker(self) -> torch.Tensor:
        return self.push_sum.values[:, self.width :]

    @property
    def views(self) -> list[torch.Tensor]:
        """``z`` in the shapes of the parameters."""
        if self._viewed is not self.push_sum.values:
            self._viewed, self._views = self.push_sum.values, self.split(self.z)
        return self._views

    def split(self, flat: torch.Tensor) -> list[torch.Tensor]:
        parts = zip(flat.split(self._widths, dim=1), self._shapes)
        if self.dtype.is_complex:
            return [torch.view_as_complex(part.view(*shape, 2)) for part, shape in parts]
        return [part.view(shape) for part, shape in parts]

    def pushes_at(self, step: int) -> bool:
        return step % self.period == 0

    def begin(self) -> list[torch.Tensor]:
        """Make the values free to overwrite, and give the parameters at full precision."""
        self.staged = False
        self.push_sum.prepare_to_write()
        if "master" not in self.kept:
            return self.params
        # The float32 copy stands wherever it still rounds to the parameter; elsewhere the user has written.
        torch._foreach_copy_(self.views, self.params)
        for master, current in slices(self.kept["master"], self.z):
            torch.where(master.to(self.dtype.to_real()) == current, master, current, out=master)
        return self._kept_views["master"]

    def read(self) -> None:
        precise = self.begin()
        torch._foreach_copy_(self.views, precise)
        if "tracker" in self.kept:
            self.tracker.copy_(self.kept["tracker"])

    def write(self) -> None:
        torch._foreach_copy_(self.params, self.views)
        if "master" in self.kept:
            self.kept["master"].copy_(self.z)
        if "tracker" in self.kept:
            self.kept["tracker"].copy_(self.tracker)

    def finish_step(self, step: int) -> None:
        """Write the result and take it into ``z_hat``."""
        self.write()
        self.staged = False
        self.finished = step
        self.steps += 1
        self.rounds += self.pushes_at(step)
        if "average" in self.kept:
            self.kept["average"].lerp_(self.z, 2 / (self.steps + 1))

    def restart(self) -> None:
        """Begin push-sum afresh from the present ``z``, for when the sum of ``y`` is no longer the number of nodes."""
        self.read()
        self.push_sum.mix(float("inf"))
        self.push_sum.weight.fill_(1)
        if "tracker" in self.kept:
            self.tracker.copy_(self.kept["previous_gradient"])
        self.write()

    def live_records(self) -> list[Record]:
        """Views that follow the training."""
        weight = self.push_sum.weight[:, 0]
        return [
            {"push_sum_weight": weight} | {name: views[index] for name, views in self._kept_views.items()}
            for index in range(len(self.params))
        ]

    def export(self, arrivals: Callable[[Round], list[Share]]) -> list[Record]:
        """A copy of all the state, with what ``arrivals`` gives for each round in flight."""
        records: list[Record] = [
            {name: value.clone() for name, value in record.items()}
            | {"shape": list(shape), "steps": self.steps, "rounds": self.rounds, "in_flight": []}
            for record, shape in zip(self.live_records(), self._shapes)
        ]
        for pending in self.push_sum.in_flight:
            for record in records:
                record["in_flight"].append({"due": pending.due, "shares": []})
            for share in arrivals(pending):
                for record, parts in zip(records, self._split_share(share.values.to(self.z.dtype))):
                    copies = {name: part.clone() for name, part in parts.items()}
                    record["in_flight"][-1]["shares"].append({"weight": share.weight[:, 0].clone(), **copies})
        return records

    def restore(self, records: Sequence[Record], last_due: int) -> None:
        """The inverse of ``export``. A tensor that the records lack starts as it would in a fresh run.

        No share stays in flight past step ``last_due``: the delay may be shorter than when it was saved.
        """
        first = records[0]
        if first:
            self.steps, self.rounds = first["steps"], first["rounds"]
            self.push_sum.weight.copy_(first["push_sum_weight"].view(-1, 1))
        for name, views in self._kept_views.items():
            for view, record, param in zip(views, records, self.params):
                if name in record or name in ("master", "average"):
                    view.copy_(record.get(name, param))
        for position, entry in enumerate(first.get("in_flight", [])):
            shares = []
            for index, saved in enumerate(entry["shares"]):
                values = torch.zeros_like(self.push_sum.values)
                for record, parts in zip(records, self._split_share(values)):
                    for name, part in parts.items():
                        part.copy_(record["in_flight"][position]["shares"][index][name])
                shares.append(Share(values, saved["weight"].to("cpu", torch.float64, copy=True).view(-1, 1)))
            self.push_sum.in_flight.append(Round(min(entry["due"], last_due), shares.copy))

    def _split_share(self, values: torch.Tensor) -> list[dict[str, torch.Tensor]]:
        channels = [self.split(values[:, : self.width])]
        if "tracker" in self.kept:
            channels.append(self.split(values[:, self.width :]))
        return [dict(zip(("values", "tracker"), parts)) for parts in zip(*channels)]


def _width(param: torch.Tensor, nodes: int) -> int:
    return param.numel() // nodes * (1 + param.is_complex())


def check_fits(groups: list[dict[str, Any]], options: Options) -> None:
    """A simulation holds the buffers of every node."""
    size = sum(p.numel() * max(p.element_size(), 4) for group in groups for p in group["params"] if p.is_cpu)
    copies = 2 + options.average + (2 + 2 * options.delay) * (1 + options.tracking) + 2 * options.tracking
    check_memory(
        size * copies, f"simulating this model on {options.nodes:,} nodes", "use fewer nodes or a smaller model"
    )


def make_bundles(groups: list[dict[str, Any]], options: Options) -> list[Bundle]:
    """Bundles in the order of their pushes, which is about the order in which backward finishes them.

    The layout depends only on shapes, dtypes and order, so it is the same on all ranks.
    """
    placed: list[tuple[float, Bundle]] = []
    for index, group in enumerate(groups):
        params = group["params"]
        kinds: dict[tuple[torch.dtype, torch.device], list[int]] = {}
        for position in reversed(range(len(params))):
            kinds.setdefault((params[position].dtype, params[position].device), []).append(position)
        for positions in kinds.values():
            members, width = [], 0
            for position in positions:
                members.append(params[position])
                width += _width(params[position], options.nodes)
                if width >= _WIDTH or position == positions[-1]:
                    placed.append((position / len(params), Bundle(members, index, group["period"], options)))
                    members, width = [], 0
    return [bundle for _, bundle in sorted(placed, key=lambda item: -item[0])]
