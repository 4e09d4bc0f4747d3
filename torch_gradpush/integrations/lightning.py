"""Gradient-push as a strategy for ``import lightning``."""

import lightning.pytorch
from lightning.pytorch.strategies import DDPStrategy

from .strategy import Gossip

__all__ = ["GradientPushStrategy"]


class GradientPushStrategy(Gossip, DDPStrategy):
    """``Trainer(strategy=GradientPushStrategy(delay=1))``, with an unchanged LightningModule.

    It takes the options of ``GradientPush.wrap``, and wraps what ``configure_optimizers`` returns. A GradientPush is
    taken as it is. The ranks are launched as by ``DDPStrategy``, whose arguments it takes too.
    """

    package = lightning.pytorch
