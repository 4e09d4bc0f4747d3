"""The interface of the two engines, which take the steps and mix the ranks' parameters.

``synchronous/`` is the paper's push-sum, and ``pairwise/`` is ``period="auto"``. The front end chooses one.
Methods that are not abstract are optional hooks.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from enum import Enum, auto
from typing import Any

import torch

from ..backends import Backend, Share
from .consensus.measurement import Monitor
from .step_numbers import StepCounter

Record = dict[str, Any]
"""One parameter's state, as docs/formats.md describes it."""
Callback = Callable[[], None]
START_UP = "the start-up check"
"""The activity that errors name for the collectives with which the ranks agree on their set-up."""


class Rounds(Enum):
    """What an export holds of the rounds in flight."""

    ALL = auto()
    ARRIVED = auto()
    """Only the shares that have arrived, for a save after a peer has been lost."""
    NONE = auto()
    """No rounds and no references, for a state that a rank with other links will load."""


class Engine(ABC):
    """Gossips ``params``. A method that takes ``on_regroup`` calls it when ranks have come or gone."""

    params: list[torch.Tensor]
    counter: StepCounter
    stops_met_in_join = 0
    """How often this rank, at the end of a ``join()`` block, has met others that were stopping for a signal."""

    @property
    def steps(self) -> int:
        return self.counter.steps

    # Stored state

    @abstractmethod
    def load(self, saved: dict[torch.Tensor, Record], steps: int) -> None:
        """Gossip these parameters from now on, with these states."""

    @abstractmethod
    def export(self, rounds: Rounds) -> dict[torch.Tensor, Record]:
        """Return a copy of each parameter's state, on the CPU."""

    @abstractmethod
    def live_records(self) -> dict[torch.Tensor, Record]:
        """Return ``y`` and the other tensors that follow the training, for ``optimizer.state``."""

    @abstractmethod
    def averages(self) -> dict[torch.Tensor, torch.Tensor]:
        """Return ``z_hat`` for the parameters that have been through a step."""

    @abstractmethod
    def overwrite(self, values: dict[torch.Tensor, torch.Tensor]) -> None:
        """Give these parameters new values, at full precision even if they have 16 bits."""

    def share_replica(self, group: torch.distributed.ProcessGroup) -> None:
        """Note that the ranks of ``group`` average their gradients, and so must keep equal parameters."""

    def watch_loads(self, model: torch.nn.Module) -> None:
        """Take any later ``model.load_state_dict`` for a call of ``note_load``."""

    def note_load(self) -> None:
        """Note that the user has replaced the state, so that what was under way is out of date."""

    # Starting and stopping. All but the first two are collective.

    def facts(self) -> dict[str, str]:
        """Return what must be equal on all ranks, beyond the options and the parameters' shapes."""
        return {}

    def note_equal(self, params: set[torch.Tensor]) -> None:
        """Note that all ranks have just been given the same values of these parameters."""

    @abstractmethod
    def prepare(self, backend: Backend) -> None:
        """Raise unless this engine can run on these ranks, which have just agreed on their set-up."""

    @abstractmethod
    def resume(self, backend: Backend, place: list[int] | None) -> bool:
        """Fit together the states that the ranks have loaded. Return False if they were not one from each rank."""

    @abstractmethod
    def start(self, backend: Backend, is_newcomer: bool) -> None:
        """Get ready to step, unless the engine already is."""

    @abstractmethod
    def stop(self, backend: Backend, activity: str, on_regroup: Callback) -> None:
        """End what is under way for the coming step, before the parameters or their states are replaced."""

    # Training

    @abstractmethod
    def step(self, backend: Backend, has_local_step: bool, on_regroup: Callback) -> None:
        """Take one step. Without ``has_local_step``, it only gossips."""

    @abstractmethod
    def regroup(self, backend: Backend) -> None:
        """Follow a change of the graph."""

    @abstractmethod
    def relaying(self, backend: Backend, skip_step: Callback) -> AbstractContextManager[Callback]:
        """Return the block for ``join()``. It gives a function that gossips until all ranks have called theirs."""

    def on_gradients(self, params: list[torch.Tensor], last: bool, ready: Callable[[], Backend | None]) -> None:
        """Note that backward has finished these gradients. ``ready`` gives the backend if a step could be taken."""

    def review_gradients(self, altered: bool) -> None:
        """Note that a step begins. ``altered`` says that it will not use the gradients as they are."""

    # Consensus

    def quiesce(self, backend: Backend, activity: str, on_regroup: Callback) -> None:
        """Collective: bring all ranks to one step, at which their ``shares`` add up to the consensus."""

    @abstractmethod
    def shares(self) -> Iterator[list[Share]]:
        """Yield the mass of one flat part of the model after another. The first share of each is ``(z, y)``."""

    @abstractmethod
    def synchronize(self, backend: Backend, activity: str) -> None:
        """Collective: give every node ``z_bar`` and ``y = 1``."""

    def statistics_weight(self, batches: int) -> float | None:
        """Return this rank's weight in the mean of running statistics, or None if all ranks weigh the same."""
        return None

    @abstractmethod
    def monitoring(self, monitor: Monitor) -> AbstractContextManager[object]:
        """Return a block in which the steps measure the consensus gap."""

    def measure_if_due(self, backend: Backend) -> None:
        """Start any measurement that was skipped because the one before it was still under way."""

    # Ranks that go at their own pace

    def skip_to(self, step: int) -> None:
        """Count the steps up to ``step`` as taken, if ranks may skip steps."""

    def end_loop(self, backend: Backend) -> None:
        """Finish this rank's part in what is under way. This is no collective, as others may have left the loop."""

    def catch_up(self, backend: Backend, activity: str, on_regroup: Callback) -> None:
        """Collective: wait for all ranks, and give those that are behind the job's step the mean of the others."""

    def wait_for_all(self, backend: Backend, number: int) -> int:
        """Collective: wait until all ranks are here, and return their largest ``number``."""
        return number
