"""Decentralized training for PyTorch with stochastic gradient-push. ``api.py`` has the whole public API.

It is imported at first use, so that the command line need not wait for torch.
"""

import importlib.util
from typing import TYPE_CHECKING, Any

from . import moved

if TYPE_CHECKING:
    from .api import *  # noqa: F403

__version__ = "0.2.0"
moved.alias_old_modules()


def __getattr__(name: str) -> Any:
    # ``from . import module`` asks here first, perhaps while the API itself is being imported.
    if importlib.util.find_spec(f"{__name__}.{name}"):
        return importlib.import_module(f"{__name__}.{name}")
    if name.startswith("_") and name != "__all__":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.api"), name)


def __dir__() -> list[str]:
    return __getattr__("__all__")
