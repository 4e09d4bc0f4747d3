"""Gradient-push as a strategy and as a callback for ``import pytorch_lightning``."""

import pytorch_lightning
from pytorch_lightning.callbacks import Callback
from pytorch_lightning.strategies import DDPStrategy

from .site_callback import LightningSite
from .strategy import Gossip

__all__ = ["GradientPushStrategy", "SiteCallback"]


class GradientPushStrategy(Gossip, DDPStrategy):  # type: ignore[misc]  # Gossip is typed against the other package
    """A Lightning strategy whose ranks gossip, as in ``Trainer(strategy=GradientPushStrategy(delay=1))``.

    The LightningModule stays unchanged. The strategy wraps what ``configure_optimizers`` returns, and takes a
    GradientPush as it is. The ranks are launched as by ``DDPStrategy``. The constructor is not collective.

    Args:
        **kwargs: the options of ``GradientPush.wrap``, and the arguments of ``DDPStrategy``.

    Raises:
        ValueError: for ``backend``, ``on_peer_failure="continue"`` or a communication hook.
    """

    package = pytorch_lightning


class SiteCallback(LightningSite, Callback):
    """Makes a plain Trainer one site of a job, which trains on its own dataset with its own strategy.

    It finds ``total_steps`` and ``start`` itself, and after the last batch gives all sites one model.

    Args:
        **options: the options of ``Site``.
    """
