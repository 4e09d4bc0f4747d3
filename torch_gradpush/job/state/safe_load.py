"""Loading what ``torch.save`` wrote, without running any code from the file."""

import io
import pickle
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager
from pathlib import Path
from typing import IO, Any

import numpy as np
import torch

from ...errors import CheckpointError, listing


def load(file: Path | IO[bytes], mmap: bool = False) -> Any:
    """Load onto the CPU.

    This accepts what ``weights_only=True`` does, and numpy's numbers, which schedulers often make.
    """
    with _allowing_numpy():
        try:
            return torch.load(file, map_location="cpu", weights_only=True, mmap=mmap)
        except pickle.UnpicklingError as error:
            # torch's own message is replaced, because it opens by advising weights_only=False.
            reason = str(error.__context__ or error)
            raise CheckpointError(f"the state could not be loaded safely: {reason}") from error


def refusal(file: Path, saved: Mapping[str, Any]) -> str | None:
    """Return why ``load`` would refuse ``file``, to which ``saved`` was written, or None."""
    if not _unsafe_classes(file):
        return None
    place, classes = next(_culprits(saved, ""))
    return (
        f"{place} holds {listing(classes)}, which could not be loaded safely. Store tensors, numbers and plain Python "
        "values, such as an object's state_dict(). To trust a class, pass it to torch.serialization.add_safe_globals "
        "before saving and before loading"
    )


def _culprits(value: Any, place: str) -> Iterator[tuple[str, list[str]]]:
    """Yield the parts of ``value`` that cannot be loaded, innermost first, with their classes."""
    if isinstance(value, Mapping):
        for key, item in value.items():
            yield from _culprits(item, f"{place}[{key!r}]" if place else key)
    elif isinstance(value, list | tuple):
        for index, item in enumerate(value):
            yield from _culprits(item, f"{place}[{index}]")
    if type(value) not in (torch.Tensor, bool, int, float, str):
        torch.save(value, file := io.BytesIO())
        file.seek(0)
        if classes := _unsafe_classes(file):
            yield place, classes


def _unsafe_classes(file: Path | IO[bytes]) -> list[str]:
    with _allowing_numpy():
        return sorted(torch.serialization.get_unsafe_globals_in_checkpoint(file))


def _allowing_numpy() -> AbstractContextManager[None]:
    """Allow numpy's numeric types in the block. Arrays of objects stay refused, as their dtype is not among these."""
    builders: list[Any] = [np.float64().__reduce__()[0], np.empty(0).__reduce__()[0]]
    wanted: list[Any] = [np.ndarray, np.dtype, *{type(np.dtype(code)) for code in "?bBhHiIlLqQefdFD"}]
    for package in ("numpy.core", "numpy._core"):  # These are the module's names in numpy 1 and in numpy 2.
        wanted += [(builder, f"{package}.multiarray.{builder.__name__}") for builder in builders]
    # Classes that the user has allowed are left out, because the end of the block would disallow them too.
    allowed = torch.serialization.get_safe_globals()
    return torch.serialization.safe_globals([item for item in wanted if item not in allowed])
