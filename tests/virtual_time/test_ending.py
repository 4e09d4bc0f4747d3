"""``finish()`` gives one model, or an error that names who is missing."""

import pytest
import torch
from simulator import promises
from simulator.workers import star, worker
from simulator.world import World

from torch_gradpush import PeerError


def test_finish_leaves_out_an_idle_site_which_is_told_if_it_comes_back():
    with World() as world:
        hub, idle, other = star(world, steps=20, min_sites=3)
        world.at(0.5, idle.pause, 30)
        world.run(13)
        assert hub.outcome == other.outcome == "finished" and hub.said("without site a")
        world.run_to_end()
    assert isinstance(idle.outcome, PeerError) and "has finished while this one was away" in str(idle.outcome)


@pytest.mark.parametrize("name", ["hub", "a"])
def test_an_outage_at_the_end_is_waited_out(name):
    with World() as world:
        sites = star(world, steps=40, min_sites=3)
        world.at(1.5, world.internet.partition, [name])
        world.at(1.5, world.internet.reset, name)
        world.at(8, world.internet.partition, ())
        world.run_to_end()
        assert [site.outcome for site in sites] == ["finished"] * 3
        assert not (promises.different_models(world) or promises.lost_work(world, 3, 0.95))


def test_the_weaker_side_of_a_partition_raises_and_keeps_its_weights():
    with World() as world:
        hub, cut, other = star(world, steps=40, min_sites=3)
        world.at(1.5, world.internet.partition, ["a"])
        world.run(4)
        before = cut.z
        world.run_to_end()
    assert hub.outcome == other.outcome == "finished" and torch.equal(hub.z, other.z)
    assert "has lost site" in str(cut.outcome) and "hub" in str(cut.outcome) and torch.equal(cut.z, before)


@pytest.mark.parametrize("leaves", [True, False])
def test_sites_that_a_hub_has_left_apart_do_not_both_finish(leaves):
    with World() as world:
        hub, *others = star(world, steps=40, min_sites=3)
        hub.script.ends_with = "close"
        world.at(1, hub.end_loop if leaves else hub.kill)
        world.run_to_end()
    assert sum(isinstance(site.outcome, PeerError) for site in others) == 2 - leaves


def test_nobody_waits_for_a_site_that_has_said_goodbye_or_has_been_restarted():
    with World() as world:
        hub, leaver, killed = star(world, steps=60, min_sites=3)
        leaver.script.ends_with = "close"
        world.at(1, leaver.end_loop)
        world.at(1, killed.kill)
        world.at(1.5, lambda: worker(world, "b", peers=["hub"], steps=20))
        world.run(4.5)
    assert hub.outcome == world.sites[-1].outcome == "finished"


def test_a_listener_finishes_although_most_of_its_sites_have_died():
    with World() as world:
        hub, *others = star(world, steps=40, min_sites=3)
        for site in others:
            world.at(1, site.kill)
        world.run_to_end()
    assert hub.outcome == "finished" and hub.said("without")


@pytest.mark.parametrize(("early", "share"), [("a", 1 / 2), ("hub", 1 / 3)])
def test_a_site_that_waits_in_finish_slows_the_others_only_if_it_links_them(early, share):
    with World() as world:
        sites = {site.name: site for site in star(world, min_sites=3)}
        world.at(1, sites[early].end_loop)
        world.run(8)
        steps, before = len(sites["b"].step_times), sites["b"].z[2]
        world.run(10)
        gained = (sites["b"].z[2] - before) / promises.LR / (len(sites["b"].step_times) - steps)
        assert gained == pytest.approx(share, abs=0.02)
        world.finish()
        assert not (promises.different_models(world) or promises.lost_work(world, 3, 0.95))
