"""Gradient-push as a strategy and as a callback for ``import lightning``."""

import lightning.pytorch
from lightning.pytorch.callbacks import Callback
from lightning.pytorch.strategies import DDPStrategy

from .site_callback import LightningSite
from .strategy import Gossip

__all__ = ["GradientPushStrategy", "SiteCallback"]


class GradientPushStrategy(Gossip, DDPStrategy):
    """A Lightning strategy whose ranks gossip, as in ``Trainer(strategy=GradientPushStrategy(delay=1))``.

    The LightningModule stays unchanged. The strategy wraps what ``configure_optimizers`` returns, and takes a
    GradientPush as it is. The ranks are launched as by ``DDPStrategy``. The constructor is not collective.

    Args:
        **kwargs: the options of ``GradientPush.wrap``, and the arguments of ``DDPStrategy``.

    Raises:
        ValueError: for ``backend``, ``on_peer_failure="continue"`` or a communication hook.
    """

    package = lightning.pytorch


class SiteCallback(LightningSite, Callback):
    """Makes a plain Trainer one site of a job, which trains on its own dataset with its own strategy.

    It finds ``total_steps`` and ``start`` itself, and after the last batch gives all sites one model.

    Args:
        **options: the options of ``Site``.
    """
