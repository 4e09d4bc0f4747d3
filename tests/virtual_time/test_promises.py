"""The four promises under random schedules, the faults that the simulator must find, and the known failures."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from simulator import promises
from simulator.promises import MIXING, ONE_MODEL, WAITS, WORK
from simulator.schedules import simulate
from simulator.world import World

from torch_gradpush.pairwise.driver import progress
from torch_gradpush.pairwise.protocol.exchange import Exchange
from torch_gradpush.pairwise.protocol.gossip import PairwiseGossip
from torch_gradpush.site.member import Member

KNOWN_FAILURES = {
    (WAITS, "abandoned"): "finish() waits for a site that is connected and will never call it",
    (ONE_MODEL, "partition in finish"): "each side of a partition finishes by itself",
    (WORK, "partition in finish"): "each side of a partition finishes by itself",
    (ONE_MODEL, "kill in finish"): "the sites that a lost hub has connected each finish by themselves",
}
SEEDS = int(os.environ.get("GRADPUSH_SEEDS", 200))


def judge(report):
    excuses = {promise: reason for (promise, fault), reason in KNOWN_FAILURES.items() if fault in report.faults}
    assert report.broken.keys() <= excuses.keys(), f"\n{report}"
    for promise in report.broken:
        pytest.xfail(excuses[promise])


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
    adopt = Member._adopt_result
    patch.setattr(Member, "_adopt_result", lambda self, result, flats: adopt(self, result, [flats[0], flats[1] + 1e-6]))


def never_say_that_the_subtree_is_summed(patch):
    row = Member.row
    patch.setattr(Member, "row", lambda self: row(self)._replace(summed=0))


@pytest.mark.parametrize(
    ("plant", "promise"),
    [
        (drop_a_correction, WORK),
        (never_ask_for_the_first_chunk, MIXING),
        (keep_a_bias_in_the_result, ONE_MODEL),
        (never_say_that_the_subtree_is_summed, WAITS),
    ],
)
def test_a_planted_fault_is_found(plant, promise, monkeypatch):
    plant(monkeypatch)
    assert promise in simulate(1, faults=[]).broken


def known(reason):
    return pytest.mark.xfail(reason=reason, raises=AssertionError, strict=True)


def worker(world, name, **script):
    script = {"model": promises.model(384), "gradient": promises.gradient(len(world.sites))} | script
    return world.site(name, optimizer=promises.optimizer, **script)


def star(world, **script):
    return [
        worker(world, "hub", listens=True, **script),
        *(worker(world, name, peers=["hub"], **script) for name in "ab"),
    ]


@known(KNOWN_FAILURES[WAITS, "abandoned"])
def test_finish_does_not_wait_for_ever_for_an_abandoned_site():
    with World() as world:
        star(world, steps=20)[1].script.ends_with = "nothing"
        world.run(30)
        assert not promises.endless_wait(world)


@known(KNOWN_FAILURES[ONE_MODEL, "partition in finish"])
def test_an_outage_at_the_end_leaves_one_model_or_an_error():
    with World() as world:
        star(world, steps=40, min_sites=3)
        world.at(1.5, world.internet.partition, ["a"])
        world.run_to_end()
        assert not promises.different_models(world)


@known(KNOWN_FAILURES[ONE_MODEL, "kill in finish"])
def test_a_lost_hub_leaves_one_model_or_an_error():
    with World() as world:
        world.at(1.5, star(world, steps=40, min_sites=3)[0].kill)
        world.run_to_end()
        assert not promises.different_models(world)


def test_a_finished_site_goes_on_mixing():
    with World() as world:
        star(world)[1].end_loop()
        world.run(2)
        probe = promises.MixingProbe(world)
        world.run(5)
        assert not probe.unmixed()


@known("the weights with the most steps win, although nobody has trained them in this job")
def test_last_week_s_checkpoint_does_not_take_over_a_running_job():
    with World() as world:
        star(world, steps=200, min_sites=3)
        world.at(8, lambda: worker(world, "old", peers=["hub"], start=1000, steps=20))
        world.run(8)
        world.run_to_end()
        assert not promises.lost_work(world, 4, 0.9)


@known("a copy starts again with each connection")
def test_a_copy_gets_through_a_link_that_keeps_being_reset():
    with World() as world:
        worker(world, "hub", listens=True, model=promises.model(200_000), up=2e6, steps=20)
        worker(world, "a", peers=["hub"], model=promises.model(200_000), steps=20, min_sites=2)
        world.sites[0].script.min_sites = 2
        for time in range(2, 30, 2):
            world.at(time, world.internet.reset, "a")
        world.run(29)
        assert not promises.endless_wait(world)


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
