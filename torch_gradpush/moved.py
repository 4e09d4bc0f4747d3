"""The former names of modules whose classes users' pickles name."""

import importlib
import sys
from types import ModuleType
from typing import Any

_MOVED = {
    "backends.distributed.meeting": "backends.elastic.rendezvous",
    "backends.distributed.membership.rendezvous": "backends.elastic.rendezvous",
    "job.start.base_watch": "job.watch.base_watch",
    "watch.base_watch": "job.watch.base_watch",
}


class _Alias(ModuleType):
    """Imports the real module only when a class is looked up."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):  # Many tools ask every module for its file.
            raise AttributeError(name)
        new = _MOVED[self.__name__.removeprefix(f"{__package__}.")]
        return getattr(importlib.import_module(f"{__package__}.{new}"), name)


def alias_old_modules() -> None:
    for old in _MOVED:
        sys.modules[f"{__package__}.{old}"] = _Alias(f"{__package__}.{old}")
