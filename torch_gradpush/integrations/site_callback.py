"""What the frameworks' ``SiteCallback`` classes share."""

import inspect
import math
from typing import Any

import torch

from ..errors import PeerError
from ..site import Site, end_run


class SiteRun:
    """Opens a ``Site`` with these ``options`` when training begins, and ends it."""

    _error: PeerError | None = None

    def __init__(self, **options: Any) -> None:
        inspect.signature(Site).bind(None, **options)
        self._options = options
        self.site: Site | None = None
        """The site, while training runs."""

    def open(self, model: torch.nn.Module, total_steps: float, start: int) -> None:
        self.leave()
        found: dict[str, Any] = {
            "total_steps": int(total_steps) if 0 < total_steps < math.inf else None,
            "start": start,
        }
        self.site = Site(model, **found | self._options)

    def end(self, is_complete: bool) -> None:
        """Finish with the other sites. A site that stops early only leaves, and keeps its own model."""
        site, self.site = self.site, None
        if site and is_complete:
            try:
                site.finish()
            except PeerError as error:  # The framework has yet to save this site's own weights.
                self._error = error
        elif site:
            end_run(site)

    def raise_error(self) -> None:
        """Raise the error of a ``finish()`` that has given no common model."""
        error, self._error = self._error, None
        if error:
            raise error

    def leave(self) -> None:
        """Leave after an error. The next attempt may join the same run again."""
        site, self.site = self.site, None
        if site:
            site.close()

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the key, which a copy takes from ``GRADPUSH_KEY``."""
        return {"_options": {name: value for name, value in self._options.items() if name != "key"}, "site": None}


class LightningSite(SiteRun):
    """The callback's behaviour, as a mixin that comes before ``Callback`` among the base classes."""

    def on_train_start(self, trainer: Any, module: torch.nn.Module) -> None:
        # ``global_step`` would count each of several optimizers.
        self.open(module, trainer.estimated_stepping_batches, trainer.fit_loop.epoch_loop._batches_that_stepped)

    def on_train_batch_end(self, trainer: Any, *_: Any) -> None:
        # Checkpoints and validation follow the last batch, and must see the common model.
        is_last_epoch = trainer.current_epoch + 1 == trainer.max_epochs
        if 0 < trainer.max_steps <= trainer.global_step or (is_last_epoch and trainer.is_last_batch):
            self.end(is_complete=True)

    def on_train_end(self, trainer: Any, _: Any) -> None:
        self.end(is_complete=not trainer.should_stop)

    def on_fit_end(self, *_: Any) -> None:
        self.raise_error()

    def on_exception(self, *_: Any) -> None:
        self.leave()
