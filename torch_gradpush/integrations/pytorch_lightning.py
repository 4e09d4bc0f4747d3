"""Gradient-push as a strategy for ``import pytorch_lightning``."""

import pytorch_lightning
from pytorch_lightning.strategies import DDPStrategy

from .strategy import Gossip

__all__ = ["GradientPushStrategy"]


class GradientPushStrategy(Gossip, DDPStrategy):  # type: ignore[misc]  # Gossip is typed against the other package
    """``Trainer(strategy=GradientPushStrategy(delay=1))``, with an unchanged LightningModule.

    It takes the options of ``GradientPush.wrap``, and wraps what ``configure_optimizers`` returns. A GradientPush is
    taken as it is. The ranks are launched as by ``DDPStrategy``, whose arguments it takes too.
    """

    package = pytorch_lightning
