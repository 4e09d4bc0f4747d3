"""A job of simulated sites, for a test to start, disturb and look at."""

import contextlib
import logging
import random
import warnings

from simulator.links import Internet
from simulator.loop import PROCESS, VirtualLoop
from simulator.sites import Script, SimulatedSite
from torch_gradpush.site.session import LOG

_GLANCE_SECONDS = 0.05


class World(contextlib.ExitStack):
    """Use it as a ``with`` block, in which the sites' warnings and log lines go to their ``messages``."""

    def __init__(self, seed=0):
        super().__init__()
        self.chance, self.loop, self.sites = random.Random(seed), VirtualLoop(), []
        self.internet = Internet(self.loop)

    def __enter__(self):
        self.enter_context(warnings.catch_warnings())
        warnings.simplefilter("always")
        warnings.showwarning = lambda message, *_: self._tell(str(message))
        self._log_filter = logging.Filter()
        self._log_filter.filter = lambda record: self._tell(record.getMessage())
        LOG.addFilter(self._log_filter)
        self.callback(LOG.removeFilter, self._log_filter)
        self.callback(self.loop.close)
        return self

    def _tell(self, message):
        for site in self.sites:
            if site.process is PROCESS.get():
                site.messages.append(message)

    @property
    def now(self):
        return self.loop.time()

    def site(self, name, **script):
        return self.start(Script(name, **script))

    def start(self, script):
        self.sites.append(SimulatedSite(script, self.internet, self.chance))
        return self.sites[-1]

    def at(self, time, function, *arguments):
        self.loop.call_outside(time, function, *arguments)

    def run(self, seconds):
        self.loop.run_until(self.now + seconds)

    def run_until(self, condition, seconds=120, every=_GLANCE_SECONDS):
        deadline = self.now + seconds
        while not condition():
            assert self.now < deadline, [(site.name, site.state, site.messages[-2:]) for site in self.sites]
            self.run(every)

    def finish(self):
        """End every loop, and run until all sites have ended."""
        for site in self.sites:
            site.end_loop()
        self.run_to_end()

    def run_to_end(self, seconds=120):
        self.run_until(lambda: all(site.outcome for site in self.sites), seconds)
