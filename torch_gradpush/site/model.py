"""A site's model as other sites see it: what must match, and which tensors travel."""

import torch
from torch import nn

from ..backends import digest
from ..consensus import averaging, model_state
from ..pairwise.layout import as_real
from ..state.refusals import check_parameter
from .copies import Shape, carrying_dtype
from .frames import as_text


class SharedModel:
    """The parameters that train are gossiped. They and the persistent buffers make up a copy of the model."""

    def __init__(self, module: nn.Module) -> None:
        if not isinstance(module, nn.Module):
            raise TypeError(f"model must be a torch.nn.Module, got {type(module).__name__}")
        self.module = module
        self.named = {_plain(name): param for name, param in module.named_parameters() if param.requires_grad}
        self.frozen = {param: _plain(name) for name, param in module.named_parameters() if not param.requires_grad}
        self.params: list[torch.Tensor] = [*self.named.values()]
        for param in self.params:
            check_parameter(param, None)
        if not any(param.numel() for param in self.params):
            raise ValueError("the model has no parameter that requires a gradient, so there is nothing to gossip")
        self._layout = self._read_layout()
        self.shapes = self._shapes(self.tensors())

    def tensors(self) -> list[torch.Tensor]:
        # The buffers are looked up each time, because modules may replace them.
        return [*self.params, *(slot.tensor for slot in self._buffers().values())]

    def is_statistic(self) -> list[bool]:
        """Return, for each buffer, whether it is a running statistic, which has a mean."""
        return [*map(averaging.is_statistic, self._buffers().values())]

    def facts(self) -> dict[str, str]:
        """Return what must be equal on all sites. Devices and dtypes may differ."""
        facts = {f"parameter {name!r}": _shape(param) for name, param in self.named.items()}
        facts |= {f"buffer {_plain(name)!r}": _shape(slot.tensor) for name, slot in self._buffers().items()}
        for param, name in self.frozen.items():
            # Rounding first lets a float32 backbone match its bfloat16 copy.
            values = param.detach().bfloat16() if param.is_floating_point() else param
            facts[f"parameter {name!r}"] = f"frozen, of {_shape(param)}, with hash {model_state.digest_of(values):x}"
        return {as_text(key): value for key, value in facts.items()}

    def digest(self) -> int:
        return digest(str([*map(model_state.digest_of, self.tensors())]).encode()) or 1

    def check_unchanged(self, buffers: bool = False) -> None:
        if self._layout != self._read_layout() or (buffers and self.shapes != self._shapes(self.tensors())):
            raise RuntimeError(
                "the model's tensors have been moved, cast or reshaped since Site(model). Create the Site once the "
                "model is as it will train"
            )

    def _read_layout(self) -> list[object]:
        return [(param.shape, param.dtype, param.device) for param in self.params]

    def _shapes(self, tensors: list[torch.Tensor]) -> list[Shape]:
        count = len(self.params)  # A buffer, such as an attention mask, may hold infinities on purpose.
        return [Shape(as_real(item).numel(), carrying_dtype(item), index < count) for index, item in enumerate(tensors)]

    def _buffers(self) -> dict[str, model_state.Slot]:
        """Return the buffers of a fixed size. Caches and observers, which resize theirs, stay each site's own."""
        return {
            name: slot
            for name, slot in model_state.slots_of(self.module).items()
            if slot.persistent
            and slot.dense
            and not (slot.owner is not None and model_state.loads_in_its_own_way(slot.owner))
        }


def _plain(name: str) -> str:
    return name.replace("_orig_mod.", "")


def _shape(tensor: torch.Tensor) -> str:
    return f"{'complex ' * tensor.is_complex()}shape {tuple(tensor.shape)}"
