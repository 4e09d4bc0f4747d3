"""The public names, which the package takes from here at first use."""

from . import theory, topology
from .backends.elastic.rendezvous import Elastic
from .backends.simulated import Simulated
from .checkpoint import load_checkpoint, save_checkpoint
from .errors import CheckpointError, PeerError
from .monitor import ConsensusMonitor
from .optimizer import GradientPush
from .parallel import GossipDataParallel
from .parallel.hook import GradientPushState, gradient_push_hook
from .preemption import Preemption
from .site import Site
from .synchronous.functions import min_consensus, push_sum_average

__all__ = [
    "CheckpointError",
    "ConsensusMonitor",
    "Elastic",
    "GossipDataParallel",
    "GradientPush",
    "GradientPushState",
    "PeerError",
    "Preemption",
    "Simulated",
    "Site",
    "gradient_push_hook",
    "load_checkpoint",
    "min_consensus",
    "push_sum_average",
    "save_checkpoint",
    "theory",
    "topology",
]
