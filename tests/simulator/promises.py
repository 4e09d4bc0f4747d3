"""The four promises that every run is held to, and one for equal links. Each check returns what is wrong, or None."""

import itertools
from collections import Counter, defaultdict
from functools import partial

import torch

from torch_gradpush.pairwise.protocol.messages import Kind, parse
from torch_gradpush.site.frames import Frame
from torch_gradpush.site.session import split_frame

WORK, ONE_MODEL, WAITS, MIXING = "no work is lost", "one model", "no wait is endless", "all of the model mixes"
LR, BLOCK = 0.01, 128
optimizer = partial(torch.optim.SGD, lr=LR)


def model(width):
    """The first tensor records each site's work. No gradient moves the second, which shows the mixing."""
    return torch.nn.ParameterList([torch.zeros(BLOCK), torch.zeros(width)])


def gradient(coordinate):
    """Each step adds ``LR`` to a coordinate of the site's own."""
    constant = -torch.eye(BLOCK)[coordinate]
    return lambda z: constant.clone() if len(z) == BLOCK else None


def lost_work(world, places, least, most=torch.inf):
    """A mean over so many ``places`` holds that share of each step. Between ``least`` and ``most`` of it must be left.

    A site that was killed may have had steps that nobody else saw, so only those that finished are judged. Tracking
    gives all sites one weight, so there a fast site is owed only the sites' mean number of steps.
    """
    mean_steps = sum(len(site.step_times) for site in world.sites) / places
    for coordinate, site in enumerate(world.sites):
        if site.outcome == "finished" and (steps := len(site.step_times)):
            left = float(site.model[0].detach()[coordinate]) * places / LR
            # A listener that restarts takes about a second's steps before the job has found it again.
            slack = 0 if most < torch.inf else 2 / site.script.step_seconds
            owed = min(steps, mean_steps) if site.script.options.get("tracking") else steps
            if not least * (owed - slack) <= left <= most * steps:
                return f"{left:.1f} of the {steps} steps of {site.name} are in its final model"


def different_models(world):
    """A site that has raised has told its user. All that returned from ``finish()`` must be equal."""
    for one, other in itertools.combinations([site for site in world.sites if site.outcome == "finished"], 2):
        if not torch.equal(one.z, other.z):
            return f"{one.name} and {other.name} have finished with different models, and no error"


def endless_wait(world):
    """Call this now and then. Noticing a silent peer may take a ``timeout``, and waiting for it another."""
    progress_at = max(max([site.began_at, *site.step_times[-1:]]) for site in world.sites)
    for site in world.sites:
        if site.waiting_since is not None and world.now > max(site.waiting_since, progress_at) + 2 * site.timeout + 5:
            return f"{site.name} has been {site.state} since {site.waiting_since:.1f} s: {site.messages[-1:]}"


class MixingProbe:
    """Gives each site's second tensor values of its own, and then watches every link."""

    def __init__(self, world):
        self._world, self._carried, self._gaps = world, defaultdict(set), {}
        generator = torch.Generator().manual_seed(world.chance.getrandbits(32))
        for site in self._exchanging():
            site.model[1].detach().normal_(generator=generator)
        self._gaps = {pair: _gaps(*pair) for pair in self._links()}
        world.internet.taps.append(self._note)

    def _exchanging(self):
        return [site for site in self._world.sites if site.state in ("training", "finishing")]

    def _links(self):
        pairs = itertools.combinations(self._exchanging(), 2)
        return [(one, other) for one, other in pairs if other.name in one.neighbours and one.name in other.neighbours]

    def _note(self, source, sink, data):
        if (message := _exchange_in(data)) and message.kind == Kind.ANSWER:
            self._carried[frozenset((source, sink))].update(range(*(end // BLOCK for end in message.chunk)))

    def unmixed(self):
        self._world.internet.taps.remove(self._note)
        for (one, other), before in self._gaps.items():
            if one not in self._exchanging() or other not in self._exchanging():
                continue
            if (carried := len(self._carried[frozenset((one.name, other.name))])) < 1 + len(before):
                return f"the link of {one.name} and {other.name} has carried {carried} of {1 + len(before)} blocks"
            if (ratio := float((_gaps(one, other) / before).max())) > 0.5:
                return f"a block's gap between {one.name} and {other.name} is still {ratio:.2f} of what it was"


def _exchange_in(data):
    frame, body = split_frame(data)
    return parse(body) if frame == Frame.EXCHANGE else None


def _gaps(one, other):
    return (one.model[1] - other.model[1]).detach().view(-1, BLOCK).norm(dim=1)


class Traffic:
    """Counts, from now on, the elements that each link has mixed, and the checksums that have differed."""

    def __init__(self, world):
        self._world, self.mixed, self.mismatches = world, Counter(), 0
        world.internet.taps.append(self._note)

    def _note(self, source, sink, data):
        if message := _exchange_in(data):
            self.mismatches += message.kind == Kind.MISMATCH
            if message.kind == Kind.ANSWER:
                self.mixed[frozenset((source, sink))] += message.chunk.length

    def starved_link(self, links=None):
        """Among equal links, which are by default all, none may take over twice another's steps for the model."""
        links = links or {frozenset((site.name, other)) for site in self._world.sites for other in site.neighbours}
        least, *_, most = sorted(links, key=self.mixed.__getitem__)
        if not 2 * self.mixed[least] >= self.mixed[most] > 0:
            return f"{sorted(least)} have mixed {self.mixed[least]} elements, and {sorted(most)} {self.mixed[most]}"
