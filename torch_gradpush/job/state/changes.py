"""The difference between two states, which are nested dicts, lists and tuples of tensors and plain values."""

from collections.abc import Callable
from copy import deepcopy
from typing import Any

import numpy as np
import torch

from ...numerics.quantizer import Quantizer

_CPU = torch.device("cpu")
_SMALL = 1 << 10
"""A tensor with at most this many elements is always sent whole."""
_SAME, _CODES = "gradient_push: as before", "gradient_push: codes"


def copy(state: Any) -> Any:
    """Return a deep copy with its tensors on the CPU."""
    return _map(
        lambda leaf, _: leaf.detach().to(_CPU, copy=True) if torch.is_tensor(leaf) else deepcopy(leaf), state, None
    )


def are_equal(one: Any, other: Any) -> bool:
    if isinstance(one, dict) and isinstance(other, dict):
        return one.keys() == other.keys() and all(are_equal(one[key], other[key]) for key in one)
    if isinstance(one, list | tuple) and isinstance(other, list | tuple):
        return len(one) == len(other) and all(map(are_equal, one, other))
    if torch.is_tensor(one) and torch.is_tensor(other):
        return torch.equal(one.to(_CPU), other.to(_CPU))
    return bool(np.array_equal(one, other)) if isinstance(one, np.ndarray) else bool(one == other)


def as_before(new: Any, old: Any, but: str) -> Any:
    """Return ``new`` with a marker in place of each large tensor that ``old`` has too, except under the key ``but``."""
    return _map(lambda leaf, before: _SAME if _are_alike(leaf, before) else leaf, new, old, but)


def between(old: Any, new: Any) -> Any:
    """Return ``new`` with each large tensor replaced by its change in 8 bits, which errs by 1% of that change."""

    def describe(leaf: Any, before: Any) -> Any:
        if not _are_alike(leaf, before):
            return leaf
        if torch.equal(leaf, before):
            return _SAME
        change = (leaf.float() - before.float()).reshape(1, -1)
        if not leaf.is_floating_point() or not change.norm().isfinite():
            return leaf
        quantizer = Quantizer(8, leaf.numel(), _CPU)
        return {_CODES: quantizer.encode(change, quantizer.signs(_CODES))}

    return _map(describe, new, old)


def apply(changes: Any, old: Any) -> Any:
    def restore(leaf: Any, before: Any) -> Any:
        if isinstance(leaf, dict):
            quantizer = Quantizer(8, before.numel(), _CPU)
            change = quantizer.decode(leaf[_CODES], quantizer.signs(_CODES), torch.float32)
            return (before + change.view(before.shape)).to(before.dtype)
        return before if isinstance(leaf, str) and leaf == _SAME else leaf

    return _map(restore, changes, old)


def _are_alike(new: Any, old: Any) -> bool:
    def is_plain(tensor: Any) -> bool:
        dense = type(tensor) is torch.Tensor and tensor.layout == torch.strided
        return dense and not (tensor.is_complex() or tensor.is_quantized)

    return is_plain(new) and is_plain(old) and (new.shape, new.dtype) == (old.shape, old.dtype) and new.numel() > _SMALL


def _map(function: Callable[[Any, Any], Any], new: Any, old: Any, but: str | None = None) -> Any:
    """Apply ``function`` to each leaf of ``new`` and to what ``old`` has in that place, which may be None."""
    if isinstance(new, dict) and _CODES not in new:
        before = old if isinstance(old, dict) else {}
        return {key: item if key == but else _map(function, item, before.get(key), but) for key, item in new.items()}
    if type(new) in (list, tuple):
        before = dict(enumerate(old)) if type(old) in (list, tuple) else {}
        return type(new)(_map(function, item, before.get(index), but) for index, item in enumerate(new))
    return function(new, old)
