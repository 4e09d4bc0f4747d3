"""The four promises under random schedules, and the faults that the simulator must find."""

import itertools
import os
import subprocess
import sys
from pathlib import Path

import pytest
from simulator import promises
from simulator.promises import MIXING, ONE_MODEL, WAITS, WORK
from simulator.schedules import simulate
from simulator.workers import star, worker
from simulator.world import World

from torch_gradpush.pairwise.driver import progress
from torch_gradpush.pairwise.protocol.exchange import Exchange
from torch_gradpush.pairwise.protocol.gossip import PairwiseGossip
from torch_gradpush.site.ending import Ending
from torch_gradpush.site.model import SharedModel
from torch_gradpush.site.waiting import Awaited

SEEDS = int(os.environ.get("GRADPUSH_SEEDS", 200))


def judge(report):
    assert not report.broken, f"\n{report}"


@pytest.mark.parametrize(
    "seed", [*range(3), *(pytest.param(s, marks=pytest.mark.second_stage) for s in range(3, SEEDS))]
)
def test_the_promises_hold(seed):
    judge(simulate(seed))


@pytest.mark.slow
@pytest.mark.timeout(600)
def test_the_promises_hold_among_64_sites():
    """This seed's sites are not paced. Seed 1's are, and simulating them takes over ten minutes."""
    judge(simulate(2, size=64, faults=["kill", "restart", "reset", "late join"]))


@pytest.mark.second_stage
def test_a_seed_replays_exactly_even_in_another_process():
    report = simulate(seed := 34)
    assert len(report.faults) > 2 and report.trace != simulate(seed, faults=[]).trace
    command, tests = [sys.executable, "-m", "simulator.schedules", str(seed)], Path(__file__).parents[1]
    other = subprocess.run(command, cwd=tests, env=os.environ | {"PYTHONHASHSEED": "1"}, capture_output=True, text=True)
    assert other.stdout.strip() == str(report) and report.trace in other.stdout


def drop_a_correction(patch):
    take, taken = Exchange.take_answer, []

    def take_all_but_one(self, answer, now):
        take(self, answer, now)
        taken.append(self)
        if len(taken) == 100:
            self.pairing.weights *= 0

    patch.setattr(Exchange, "take_answer", take_all_but_one)


def never_ask_for_the_first_chunk(patch):
    patch.setattr(PairwiseGossip, "_is_left_out", lambda self, chunk: not chunk.start)


def keep_a_bias_in_the_result(patch):
    write, biases = SharedModel.write, itertools.count()
    patch.setattr(
        SharedModel, "write", lambda self, at, flats: write(self, at, [x + 1e-6 * next(biases) for x in flats])
    )


def never_end_the_last_exchanges(patch):
    patch.setattr(Ending, "_settle", lambda self, rows: Awaited("the last exchanges", is_training=True))


@pytest.mark.parametrize(
    ("plant", "promise"),
    [
        (drop_a_correction, WORK),
        (never_ask_for_the_first_chunk, MIXING),
        (keep_a_bias_in_the_result, ONE_MODEL),
        (never_end_the_last_exchanges, WAITS),
    ],
)
def test_a_planted_fault_is_found(plant, promise, monkeypatch):
    plant(monkeypatch)
    assert promise in simulate(1, faults=[]).broken


def test_a_finished_site_goes_on_mixing():
    with World() as world:
        star(world)[1].end_loop()
        world.run(2)
        probe = promises.MixingProbe(world)
        world.run(5)
        assert not probe.unmixed()


def test_mixing_goes_on_where_a_reset_has_cut_it_off():
    """The link needs over two seconds for the model, and is reset every two."""
    with World() as world:
        for name, place in (("hub", {"listens": True}), ("a", {"peers": ["hub"]})):
            worker(world, name, model=promises.model(256_000), up=2.5e5, min_sites=2, **place)
        world.run(1)
        probe = promises.MixingProbe(world)
        for time in range(2, 60, 2):
            world.at(time, world.internet.reset, "a")
        world.run(30)
        assert not probe.unmixed()


def test_only_a_site_that_goes_on_calling_counts_as_active():
    liveness, steady, slow = progress.Liveness(), progress.Progress(), progress.Progress(step_seconds=10)
    for now in range(50):
        active = liveness.active({0: steady._replace(calls=now), 1: steady, 2: slow}, now)
        assert [*active] == [0, *[1] * (now < 2), *[2] * (now < 40)]
