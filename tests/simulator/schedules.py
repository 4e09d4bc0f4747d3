"""A job and its faults, drawn from a seed. ``python -m simulator.schedules SEED`` replays one, from ``tests``."""

import copy
import dataclasses
import math
import sys
from typing import NamedTuple

import torch

from simulator import promises
from simulator.promises import MIXING, ONE_MODEL, WAITS, WORK
from simulator.sites import Script
from simulator.world import World

_FAULTS_END, _PROBE_BEGINS, _PROBE_ENDS, _LOOPS_END = 9, 12, 18, 19
FAULTS = ("kill", "restart", "freeze", "reset", "partition", "late join", "early end", "long pause", "old checkpoint")
"""These strike while the job trains."""
FAULTS_AT_THE_END = ("frequent resets", "kill in finish", "partition in finish", "resets in finish", "abandoned")


class Report(NamedTuple):
    seed: int
    faults: list[str]
    broken: dict[str, str]
    """What is wrong, by promise."""
    story: list[str]
    trace: str

    def __str__(self):
        verdicts = [f"BROKEN: {promise}: {problem}" for promise, problem in self.broken.items()]
        replay = f"seed {self.seed}. To replay it: cd tests && python -m simulator.schedules {self.seed}"
        return "\n".join([replay, *self.story, f"the hash of all messages is {self.trace}", *verdicts])


def simulate(seed, size=None, faults=None):
    """Run one job. The seed draws the number of sites and the kinds of faults too, unless they are given."""
    with World(seed) as world:
        chance = world.chance
        if faults is None:
            faults = chance.choices(FAULTS, k=chance.choice([0, 1, 1, 2, 3]))
            faults += chance.sample(FAULTS_AT_THE_END, chance.random() < 0.3)
        job = _Job(world, size or chance.randint(3, 6), faults)
        broken = job.run()
        story = [*job.story, *(f"{site.name}: {site.state!r}, {len(site.step_times)} steps" for site in world.sites)]
        return Report(seed, faults, broken, story, world.internet.trace.hexdigest())


class _Job:
    def __init__(self, world, size, faults):
        self._world, self._chance, self._faults = world, world.chance, faults
        chance = world.chance
        self._width = chance.choice([384, 384, 384, 40_960])
        self._loop = chance.choice(["own steps", "job_steps", "total_steps"])
        self._options = {"wire_bits": chance.choice([2, 2, 4, 8, None]), "tracking": chance.random() < 0.15}
        self._listeners, self._places = [], size
        self.story = [f"{size} sites, {self._width} elements, a loop over {self._loop}, {self._options}"]
        for index in range(size):
            self._start(self._script(f"site{index}", is_first=not index, min_sites=size))
        for fault in faults:
            time = chance.uniform(2, _FAULTS_END - 1) if fault in FAULTS else _PROBE_BEGINS
            world.at(time, getattr(self, f"_{fault.replace(' ', '_')}"))

    def _script(self, name, is_first=False, **fields):
        chance, listens = self._chance, is_first or self._chance.random() < 0.4
        peers = tuple(chance.sample(self._listeners, min(len(self._listeners), chance.randint(1, 2))))
        self._listeners += [name] * listens
        machine = {
            "step_seconds": 0.06 * (1 if is_first else chance.choice([1, 1, 1.5, 3])),
            "up": chance.choice([1e7, 1e8]) * (1 if self._options["wire_bits"] else 4),
            "delay": chance.choice([0.002, 0.002, 0.01, 0.04]),
            "elements_a_second": chance.choice([3e6, 1e8]),
            "device_lag": chance.choice([0, 0, 1, 2]),
        }
        return Script(name, listens, peers, optimizer=promises.optimizer, **machine, **fields)

    def _start(self, script, weights=None):
        """Give the script a loop that ends with the others', and a coordinate of its own."""
        seconds, over_job_steps = _LOOPS_END - self._world.now, self._loop == "job_steps"
        steps = math.ceil(_LOOPS_END / 0.06 if over_job_steps else seconds / script.step_seconds)
        model = weights or promises.model(self._width)
        options = self._options | ({"total_steps": steps} if self._loop == "total_steps" else {})
        gradient = promises.gradient(len(self._world.sites))
        fields = {"model": model, "gradient": gradient, "steps": steps, "over_job_steps": over_job_steps}
        site = self._world.start(dataclasses.replace(script, options=options, **fields))
        self._note(f"starts {site.script}")

    def _note(self, event):
        self.story.append(f"{self._world.now:5.1f} s: {event}")

    def _victim(self, event):
        site = self._chance.choice([site for site in self._world.sites if not site.outcome] or self._world.sites)
        self._note(f"{site.name} {event}")
        return site

    def _a_while(self):
        return self._chance.uniform(0.1, _FAULTS_END - self._world.now)

    def run(self):
        world, broken = self._world, {}
        world.run(_PROBE_BEGINS)
        probe = promises.MixingProbe(world)
        world.run(_PROBE_ENDS - _PROBE_BEGINS)
        broken[MIXING] = probe.unmixed()
        world.run_until(lambda: all(site.outcome for site in world.sites) or promises.endless_wait(world), 300, 0.5)
        broken[WAITS], broken[ONE_MODEL] = promises.endless_wait(world), promises.different_models(world)
        # With no faults the sum is exact. A site that goes takes along its part of what was not yet mixed.
        loses_sites = any(site.outcome != "finished" for site in world.sites)
        limits = (0.5 if loses_sites else 0.9,) if self._faults or self._options["tracking"] else (0.999, 1.001)
        broken[WORK] = promises.lost_work(world, self._places, *limits)
        return {promise: problem for promise, problem in broken.items() if problem}

    # The faults

    def _kill(self):
        self._victim("is killed").kill()

    def _restart(self):
        site, seconds = self._victim("saves, and will be killed and restarted"), self._a_while()
        weights, script = copy.deepcopy(site.model), dataclasses.replace(site.script, start=site.driver.steps)

        def restart():
            for other in self._world.sites:
                if other.name == site.name:
                    other.kill()
            self._start(dataclasses.replace(script, min_sites=1), weights)

        self._world.at(self._world.now + seconds / 2, site.kill)
        self._world.at(self._world.now + seconds, restart)

    def _freeze(self):
        self._victim(f"freezes for {(seconds := self._a_while()):.1f} s").freeze(seconds)

    def _long_pause(self):
        self._victim(f"pauses for {(seconds := self._a_while()):.1f} s").pause(seconds)

    def _reset(self):
        self._world.internet.reset(self._victim("has its connections reset").name)

    def _partition(self, seconds=None):
        seconds, names = seconds or self._a_while(), sorted({site.name for site in self._world.sites})
        self._world.internet.partition(cut := self._chance.sample(names, self._chance.randint(1, len(names) // 2)))
        self._world.at(self._world.now + seconds, self._world.internet.partition, ())
        self._note(f"{cut} are cut off for {seconds:.1f} s")

    def _late_join(self):
        self._places += 1
        self._start(self._script(f"late{self._places}"))

    def _old_checkpoint(self):
        """It is refused, or takes the job's weights."""
        self._places += 1
        self._start(self._script(f"old{self._places}", start=self._chance.choice([150, 10_000])))

    def _early_end(self):
        site = self._victim(f"ends early with {(ending := self._chance.choice(['finish', 'close']))}()")
        site.script.ends_with = ending
        site.end_loop()

    def _frequent_resets(self):
        name = self._victim("has its connections reset every 1.5 s").name
        for time in range(4):
            self._world.at(_PROBE_BEGINS + 0.5 + 1.5 * time, self._world.internet.reset, name)

    def _kill_in_finish(self):
        self._when_averaging(self._kill)

    def _partition_in_finish(self):
        self._when_averaging(lambda: self._partition(self._chance.uniform(1, 20)))

    def _resets_in_finish(self):
        def reset_often():
            name = self._victim("has its connections reset every 0.4 s").name
            for count in range(5):
                self._world.at(self._world.now + 0.4 * count, self._world.internet.reset, name)

        self._when_averaging(reset_often)

    def _when_averaging(self, fault):
        if any(site.state in ("settling", "averaging") for site in self._world.sites):
            self._world.at(self._world.now + self._chance.uniform(0, 0.3), fault)
        else:
            self._world.at(self._world.now + 0.05, self._when_averaging, fault)

    def _abandoned(self):
        self._victim("will never call finish() or close()").script.ends_with = "nothing"


if __name__ == "__main__":
    torch.set_num_threads(1)
    print(simulate(int(sys.argv[1])))
