"""The stored state of pairwise gossip's parameters, and their ``z_hat``."""

import torch

from ...job.engine import Record
from ...job.state.groups import ParameterGroups
from ...job.state.migration import prepaid_shares
from ...numerics.descent import average_weight
from ..layout import Chunk, batches, grouped, read_range
from ..parameters.local import LocalParameters
from ..parameters.tensors import for_each

_CARRIED_OVER = {"push_sum_weight", "shape", "rounds", "cohort", "in_flight"}


class ParameterStates:
    """Holds the records that were ``saved`` after so many ``steps``.

    Pairwise exchanges keep ``y = 1``. A state from the synchronous engine or from an older release may have other
    weights, and rounds in flight. Those are kept until the ranks meet.
    """

    def __init__(self, saved: dict[torch.Tensor, Record], steps: int, average: bool) -> None:
        self.parameters = LocalParameters(list(saved))
        self._records = [{key: record[key] for key in record.keys() & _CARRIED_OVER} for record in saved.values()]
        self._first_steps = [steps - record["steps"] for record in saved.values()]
        self._averages: list[torch.Tensor] = []
        for position, (param, record) in enumerate(saved.items()):
            self._records[position]["push_sum_weight"] = record["push_sum_weight"].to("cpu", torch.float64, copy=True)
            if self.parameters.is_16_bit(position) and "master" in record:
                self.parameters.load_remainder(position, record["master"])
            if average:
                wide = torch.promote_types(param.dtype, torch.float32)
                self._averages.append(record.get("average", param).detach().to(param.device, wide, copy=True))

    def live(self) -> dict[torch.Tensor, Record]:
        return {
            param: {"push_sum_weight": record["push_sum_weight"]}
            | ({"average": self._averages[position]} if self._averages else {})
            for position, (param, record) in enumerate(zip(self.parameters.params, self._records))
        }

    def export(self, steps: int) -> dict[torch.Tensor, Record]:
        exported = {}
        for position, (param, tensors) in enumerate(self.live().items()):
            if self.parameters.is_16_bit(position):
                tensors["master"] = self.parameters.exact([position])[0]
            copies = {name: tensor.to("cpu", copy=True) for name, tensor in tensors.items()}
            exported[param] = self._records[position] | copies | {"steps": steps - self._first_steps[position]}
        return exported

    def averages(self, steps: int) -> dict[torch.Tensor, torch.Tensor]:
        rows = zip(self.parameters.params, self._averages, self._first_steps)
        return {param: average for param, average, first_step in rows if steps > first_step}

    @torch.no_grad()
    def update_averages(self, steps_before: int, steps: int, groups: ParameterGroups) -> None:
        """Count so many more steps at the present ``z``."""
        if not self._averages:
            return
        restarts = {param: groups.restarted_at(i) for i, group in enumerate(groups.all) for param in group["params"]}
        parameters = self.parameters
        firsts = [max(first, restarts.get(param, 0)) for param, first in zip(parameters.params, self._first_steps)]
        for alike in grouped(range(len(firsts)), firsts.__getitem__):
            weight = average_weight(steps_before - firsts[alike[0]], steps)
            for batch in batches(alike, parameters.layout.sizes.__getitem__, parameters.device.batch):
                averages = [self._averages[position] for position in batch]
                for_each(torch._foreach_lerp_, zip(averages, parameters.exact(batch)), weight=weight)

    @property
    def is_weighted(self) -> bool:
        return any(record["in_flight"] or record["push_sum_weight"] != 1 for record in self._records)

    def masses(self) -> list[float]:
        """Return each parameter's ``y``."""
        return [
            float(record["push_sum_weight"]) + sum(float(share["weight"]) for share in prepaid_shares(record))
            for record in self._records
        ]

    def read_mass(self, chunk: Chunk) -> torch.Tensor:
        """Return the chunk's ``x``. The weights of all ranks add up to their number, so its plain mean is ``z_bar``."""
        x, segments = self.parameters.read(chunk).cpu(), self.parameters.layout.segments(chunk)
        for (position, start, stop), part in zip(segments, x.split([segment.length for segment in segments])):
            part.mul_(float(self._records[position]["push_sum_weight"]))
            for share in prepaid_shares(self._records[position]):
                part.add_(read_range(share["values"], start, stop), alpha=float(share["weight"]))
        return x

    def reset_weights(self) -> None:
        for record in self._records:
            record["push_sum_weight"].fill_(1)
            record["in_flight"] = []
