"""Which of a model's tensors become the ranks' mean when one model is made of many, and which the first rank's."""

from collections.abc import Collection

from torch import nn
from torch.nn.modules.batchnorm import _NormBase
from torch.nn.modules.loss import _Loss
from torch.nn.utils.prune import BasePruningMethod
from torch.nn.utils.spectral_norm import SpectralNorm

from ...errors import listing
from .model_state import Slot

_STATISTICS = ("running_mean", "running_var", "num_batches_tracked")
_MODULES_WITHOUT_USER_BUFFERS = ("torch.ao.", "torch.nn.utils.parametrizations", "torch.optim.")


def check_choice(buffers: object) -> None:
    if buffers not in (None, "first", "mean"):
        raise ValueError(f'buffers must be "first", "mean" or None, got {buffers!r}')


def averaged(slots: dict[str, Slot], buffers: str | None) -> set[str]:
    """Return the names of the slots to average.

    ``buffers`` is the user's choice for buffers that are not torch's own. They may be masks, queues or labels,
    which a mean would spoil, so by default they become the first rank's, as under DDP.
    """
    return {name for name, slot in slots.items() if _has_a_mean(slot) or (_is_user_buffer(slot) and buffers == "mean")}


def warning(means: Collection[str], mismatched: Collection[str]) -> str | None:
    """Return a warning about the tensors that were to become ``means`` but differ in shape, if there are any."""
    if not (impossible := [name for name in mismatched if name in means]):
        return None
    return (
        f"{listing(impossible)} have different shapes or dtypes on different ranks, so they have no mean and all "
        "ranks now hold the first rank's. Register a cache with persistent=False to leave it alone"
    )


def statistics_weight(batches: int) -> float:
    """Return an asynchronous rank's weight in the mean of running statistics, given the batches that it has seen.

    A rank that is k times slower has statistics that are k times older. Their error grows with their age, so the
    weight is the inverse of its square.
    """
    return max(batches, 1e-4) ** 2


def _has_a_mean(slot: Slot) -> bool:
    if slot.is_parameter:
        return slot.tensor.is_floating_point() or slot.tensor.is_complex()
    return is_statistic(slot)


def is_statistic(slot: Slot) -> bool:
    """Return whether this is a normalisation layer's running statistic. In a dict, only its name can tell."""
    return slot.attribute in _STATISTICS and (slot.owner is None or isinstance(slot.owner, _NormBase))


def _is_user_buffer(slot: Slot) -> bool:
    if slot.is_parameter or _has_a_mean(slot):
        return False
    return slot.owner is None or (
        slot.attribute in slot.owner._buffers and not _is_torch_buffer(slot.owner, slot.attribute)
    )


def _is_torch_buffer(owner: nn.Module, attribute: str) -> bool:
    """Return whether torch registered this buffer.

    The layer's class alone cannot tell, because users register buffers on torch's layers, and torch on theirs.
    """
    if any(kind.__module__.startswith(_MODULES_WITHOUT_USER_BUFFERS) for kind in type(owner).__mro__):
        return True
    if isinstance(owner, _Loss) and attribute in ("weight", "pos_weight"):
        return True
    return any(attribute in _buffers_of_hook(hook) for hook in owner._forward_pre_hooks.values())


def _buffers_of_hook(hook: object) -> tuple[str, ...]:
    if isinstance(hook, SpectralNorm):
        return f"{hook.name}_u", f"{hook.name}_v"
    if isinstance(hook, BasePruningMethod):
        return (f"{hook._tensor_name}_mask",)
    return ()
