"""The optimizer's options, checked once."""

import math
from dataclasses import dataclass, fields
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist

from .backends import Backend
from .backends.elastic.rendezvous import Elastic
from .backends.gloo.backend import open_group, world_size
from .backends.gloo.quorum import check_launcher, check_platform
from .backends.simulated import Simulated, SimulatedBackend, check_graph_fits
from .errors import as_number, as_scalar, check_count, check_nonnegative, listing
from .topology import Exponential, Ring
from .topology.graphs import Topology, resolve
from .topology.inspection import check_connected, fits_any_size, most_links, underlying

AUTO = "auto"
"""The ``period`` of asynchronous gossip."""
DEFAULT_TIMEOUT = 300.0
MOST_REFERENCES = 32


@dataclass
class Options:
    """The constructor's arguments that hold for all groups. Pickled optimizers name this class, so it stays here."""

    topology: Topology
    process_group: dist.ProcessGroup | None = None
    backend: Simulated | Elastic | None = None
    timeout: float = DEFAULT_TIMEOUT
    init_sync: bool = True
    average: bool = True
    delay: int = 0
    wire_dtype: torch.dtype | None = None
    tracking: bool = False
    on_peer_failure: str = "raise"
    strong_convexity: float | None = None
    wire_bits: int | None = None  # Older pickles lack the fields from here on, and so get their defaults.
    streamed: bool = False
    """Whether ``period`` is ``"auto"``. Pickles store this name, and the code reads ``asynchronous``."""
    total_steps: int | None = None

    @classmethod
    def checked(
        cls, topology: Topology | str, timeout: float | timedelta, period: object = 1, **others: Any
    ) -> "Options":
        if unknown := sorted(others.keys() - OPTION_NAMES):
            raise TypeError(f"there is no option {listing(unknown)}. The options are {', '.join(OPTION_NAMES)}")
        seconds = timeout.total_seconds() if isinstance(timeout, timedelta) else as_number(timeout)
        if not 0 < seconds < math.inf:
            raise ValueError(f"timeout must be a positive number of seconds or a timedelta, got {timeout!r}")
        options = cls(resolve(topology), timeout=seconds, streamed=_is_auto(period), **others)
        options._check_values()
        options._check_backend()
        return options

    @classmethod
    def for_wrapping(
        cls,
        topology: Topology | str = "exponential",
        timeout: float | timedelta = DEFAULT_TIMEOUT,
        period: int | str = 1,
        **others: Any,
    ) -> "Options":
        """Return the checked options for gossip around the steps of another optimizer."""
        for name in others.keys() & {"lr", "weight_decay", "lr_decay", "strong_convexity"}:
            raise ValueError(f"wrap takes no {name}: the stepsize is the base optimizer's, or its scheduler's")
        if others.get("tracking") and not _is_auto(period):
            raise ValueError(
                "tracking=True cannot be combined with wrap in the synchronous modes: there it steps along its own "
                'estimate of the mean gradient, which leaves the base optimizer nothing to do. Add period="auto", or '
                "use GradientPush(params, lr, tracking=True)"
            )
        return cls.checked(topology, timeout, period, **{"average": False} | others)

    @property
    def nodes(self) -> int:
        """How many nodes this process holds."""
        return self.backend.nodes if isinstance(self.backend, Simulated) else 1

    @property
    def asynchronous(self) -> bool:
        return self.streamed

    @property
    def simulated(self) -> bool:
        return isinstance(self.backend, Simulated)

    @property
    def elastic(self) -> bool:
        return isinstance(self.backend, Elastic)

    @property
    def tolerates_deaths(self) -> bool:
        return self.on_peer_failure == "continue" or self.elastic

    @property
    def keeps_references(self) -> bool:
        return self.wire_bits in (2, 4)

    @property
    def gossips_tracker(self) -> bool:
        """Whether this is synchronous tracking, whose tracker is sent and stored along with the parameters."""
        return self.tracking and not self.asynchronous

    def check_period(self, period: object) -> int | str:
        if type(period) is int and period > 0 and not self.asynchronous:  # Every step comes here.
            return period
        if _is_auto(period) != self.asynchronous:
            raise ValueError(
                f'period="auto" is for all groups or none, so pass it to the optimizer. A group has {period!r}'
            )
        if isinstance(period, str) and period != AUTO:
            raise ValueError(f'period must be "auto" or an integer of at least 1, got {period!r}')
        return AUTO if self.asynchronous else check_count("period", period, 1)

    def changes_engine(self, saved_period: object) -> bool:
        """Return whether a state with that period is the other engine's. The constructor chooses the engine."""
        return (saved_period == AUTO) != self.asynchronous

    def has_peers(self) -> bool:
        """Return whether there are other nodes, or may come to be. This is not a collective."""
        return self.backend is not None or world_size(self.process_group) > 1

    def check_graph(self, size: int) -> None:
        """Refuse a topology that cannot work on ``size`` nodes."""
        check_connected(self.topology, size)
        if self.keeps_references and most_links(self.topology, size, MOST_REFERENCES) > MOST_REFERENCES:
            raise ValueError(
                f"wire_bits={self.wire_bits} keeps a copy of the model for each link of a node, and {self.topology!r} "
                f"on {size} nodes gives some node more than {MOST_REFERENCES} distinct links. Use wire_bits=8, which "
                'keeps none, or a topology whose links repeat, such as "exponential"'
            )

    def open_backend(self, step: int) -> Backend:
        if self.elastic:
            raise RuntimeError(
                "with backend=Elastic(...), first call done = optimizer.connect(model). Load a checkpoint after that, "
                "and only if done is 0: otherwise this rank has joined a running job"
            )
        if self.simulated:
            return SimulatedBackend(self.nodes)
        return open_group(self.process_group, self.timeout, step)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Options":
        return self  # Options never change, and a process group cannot be copied.

    def _check_values(self) -> None:
        self.delay = check_count("delay", self.delay, 0)
        for name in ("init_sync", "average", "tracking"):
            if not isinstance(value := as_scalar(getattr(self, name)), bool):
                raise ValueError(f"{name} must be True or False, got {value!r}")
            setattr(self, name, value)
        if self.strong_convexity is not None:
            self.strong_convexity = check_nonnegative("strong_convexity", self.strong_convexity)
        if self.wire_dtype not in (None, torch.bfloat16, torch.float16):
            raise ValueError(f"wire_dtype must be None, torch.bfloat16 or torch.float16, got {self.wire_dtype!r}")
        if self.wire_bits is not None:
            if (bits := as_number(self.wire_bits)) not in (2, 4, 8):
                raise ValueError(
                    f"wire_bits must be None, 2, 4 or 8, got {self.wire_bits!r}. One bit diverges on rings"
                )
            self.wire_bits = int(bits)
        if self.asynchronous:
            self._check_asynchronous()
        if self.total_steps is not None:
            self.total_steps = check_count("total_steps", self.total_steps, 1)
            if not self.asynchronous:
                raise ValueError('total_steps needs period="auto": in the other modes the ranks keep pace anyway')
        if self.on_peer_failure not in ("raise", "continue"):
            raise ValueError(f'on_peer_failure must be "raise" or "continue", got {self.on_peer_failure!r}')

    def _check_asynchronous(self) -> None:
        if self.delay:
            reason = "delay: each exchange is already applied as soon as it is complete. Leave delay out"
        elif self.simulated:
            reason = "Simulated, whose nodes have no links to set a pace. Use a fixed period and delay"
        else:
            return
        raise ValueError(f'period="auto" cannot be combined with {reason}')

    def _check_backend(self) -> None:
        if self.process_group is not None and not isinstance(self.process_group, dist.ProcessGroup):
            raise ValueError(
                f"process_group must be a process group that this rank belongs to, got {self.process_group!r}. "
                "(new_group gives a placeholder to the ranks outside the group)"
            )
        if self.backend is None:
            if self.tolerates_deaths:
                check_platform()
                check_launcher()
            return
        if self.elastic:
            self._check_elastic()
            return
        if not self.simulated:
            raise ValueError(
                f"backend must be None, Simulated(nodes=n) or Elastic(url), got {self.backend!r}. gloo or NCCL is "
                "chosen in init_process_group"
            )
        if self.process_group is not None:
            raise ValueError("a Simulated backend runs in one process: pass backend or process_group, not both")
        if self.tolerates_deaths:
            raise ValueError(
                'simulated nodes do not die, so on_peer_failure="continue" has no meaning: to simulate failing links, '
                "use topology.Lossy"
            )
        check_graph_fits(self.topology, self.nodes)
        self.check_graph(self.nodes)

    def _check_elastic(self) -> None:
        check_platform()
        if self.process_group is not None:
            raise ValueError("an Elastic job finds its own ranks: pass backend or process_group, not both")
        if not fits_any_size(self.topology):
            raise ValueError(
                f"{self.topology!r} is drawn for a fixed number of nodes, and an Elastic job has none: use a built-in "
                "topology"
            )
        if self.keeps_references and not isinstance(underlying(self.topology), Exponential | Ring):
            raise ValueError(
                f"wire_bits={self.wire_bits} keeps a copy of the model for each link of a node, and on "
                f"{self.topology!r} their number grows with an Elastic job. Use wire_bits=8, or the exponential "
                "topology"
            )


OPTION_NAMES = [field.name for field in fields(Options) if field.name != "streamed"]
"""The names by which users pass these options."""


def _is_auto(period: object) -> bool:
    return isinstance(period, str) and period == AUTO
