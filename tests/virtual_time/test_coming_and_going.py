"""Sites that join, restart, find each other and finish."""

import pytest
import torch
from coding import CPU
from problem import assert_same
from simulator.world import World
from torch import nn
from trainees import vector

from torch_gradpush import PeerError
from torch_gradpush.pairwise.layout import Chunk
from torch_gradpush.pairwise.protocol.reference import ReferenceRows
from torch_gradpush.site import copies, network
from torch_gradpush.site.frames import Frame


def towards(target):
    return lambda z: z - target


@pytest.mark.parametrize("bits", [2, 8, None])
def test_only_the_steps_move_the_mean_and_finish_gives_it_to_all_on_a_line(bits, monkeypatch):
    monkeypatch.setattr(network, "_WANTED_NEIGHBOURS", 0)
    with World() as world:
        for index in range(4):
            torch.manual_seed(index)
            model = nn.Sequential(nn.Linear(30, 20), nn.BatchNorm1d(20))
            model.register_buffer("mask", torch.full((3,), -torch.inf if index == 0 else 1.0))
            gradient, peers = lambda z, index=index: torch.full_like(z, index), [str(index - 1)] * bool(index)
            script = {"model": model, "gradient": gradient, "steps": 30, "options": {"wire_bits": bits}}
            world.site(str(index), listens=True, peers=peers, min_sites=4, **script)
            start = world.sites[0].z
            world.run(0.5)
        sites = world.sites
        world.run_until(lambda: all(len(site.step_times) > 20 for site in sites))
        assert [site.neighbours for site in sites] == [{"1"}, {"0", "2"}, {"1", "3"}, {"2"}]
        assert (sites[0].z - start).mean() < -0.3  # Its own gradient is zero, so that has come from the others.
        for index, site in enumerate(sites):
            assert site.model.mask[0] == -torch.inf
            site.model[1].running_mean.fill_(index)
        world.run_to_end()
    assert_same([site.model.state_dict() for site in sites], [sites[0].model.state_dict()] * 4, 0)
    assert_same(sites[0].z, start - 30 * 0.05 * 1.5, 1e-4)
    assert_same(sites[0].model[1].running_mean, torch.full((20,), 1.5), 1e-6)


def test_a_restarted_listener_takes_the_job_s_weights_and_harms_nobody():
    with World() as world:
        hub = world.site("hub", listens=True, gradient=towards(5))
        others = [world.site(name, peers=["hub"], gradient=towards(5)) for name in "ab"]
        world.run(8)
        hub.kill()
        world.run(0.5)
        assert not others[0].said("cut off")
        world.run(2)
        assert [site.said("cut off: it has lost site hub") for site in others] == [1, 1]
        hub = world.site("hub", listens=True, model=vector(-100))
        for _ in range(100):
            world.run(0.05)
            assert all(site.z.min() > 4.9 for site in others)
        assert hub.z.min() > 4.9 and hub.neighbours == {"a", "b"} and hub.said("has taken the weights of site")
        assert hub.member.status()[0]["step"] > 250


def test_a_resumed_site_with_more_steps_gives_its_weights_and_the_numbers_go_on():
    with World() as world:
        fresh = world.site("fresh", listens=True, steps=600, over_job_steps=True)
        world.run(1)
        resumed = world.site("resumed", peers=["fresh"], model=vector(7), start=500, steps=600, over_job_steps=True)
        world.run_to_end()
    assert fresh.z.tolist() == [7] * 300 and len(resumed.step_times) <= 100 < len(fresh.step_times) < 130


def test_listening_sites_find_each_other_so_the_job_outlives_its_first_address():
    with World() as world:
        hub = world.site("hub", listens=True, gradient=towards(0))
        others = [world.site(str(i), listens=i < 6, peers=["hub"], gradient=towards(i)) for i in (2, 4, 6)]
        world.run_until(lambda: all(len(site.neighbours) == 3 for site in world.sites), seconds=3)
        hub.kill()
        world.run(8)
        world.finish()
    assert_same([site.z for site in others], [torch.full((300,), 4.0, dtype=torch.float64)] * 3, 0.05)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("values", [(1, 2, 3), (4, 4, 4)], ids=str)
def test_sites_that_all_name_each_other_start_from_one_model_and_equal_ones_send_none(values, seed):
    with World(seed) as world:
        copied = []
        world.internet.taps.append(lambda source, sink, data: copied.append(data[0] == Frame.PIECE))
        for name, value in zip("abc", values):
            world.site(name, listens=True, peers=[*"abc"], model=vector(value), min_sites=3)
        world.run_until(lambda: all(site.state == "training" for site in world.sites), every=0.01)
        assert len({float(site.z.mean()) for site in world.sites}) == 1 and any(copied) == (len({*values}) > 1)
        world.finish()


def test_a_large_model_comes_in_16_bits_and_the_link_starts_from_it(monkeypatch):
    monkeypatch.setattr(copies, "_LARGEST_EXACT_MODEL", 0)
    weights = torch.randn(2**16 + 5)
    with World() as world:
        hub = world.site("hub", listens=True, model=nn.ParameterList([weights.clone()]))
        newcomer = world.site("newcomer", peers=["hub"], model=vector(width=len(weights)), step_seconds=5)
        world.run(1)
    assert 0 < (newcomer.z - weights).abs().max() < 2**-14 * weights.abs().max()
    references = [peer.reference for site in (hub, newcomer) for peer in site.driver.gossip._peers.values()]
    ends = [ReferenceRows([(item, Chunk(0, item.layout.width))], CPU).read() for item in references]
    assert torch.equal(*ends) and ends[0].any()


def test_a_lost_neighbour_s_reference_is_freed_after_a_minute_or_for_a_new_one():
    with World() as world:
        hub = world.site("hub", listens=True, step_seconds=1)
        for seconds, expected in ((5, 1), (5, 1), (50, 1), (70, 0)):
            site = world.site("a", peers=["hub"], step_seconds=1)
            world.run(3)
            site.kill()
            world.run(seconds)
            assert len(hub.driver.gossip._peers) == expected


@pytest.mark.parametrize("moment", ["training", "finishing", "settling", "averaging", "whole"])
@pytest.mark.parametrize("place_in_the_tree", [0, 1])
def test_finish_ends_with_one_model_if_a_site_dies(place_in_the_tree, moment):
    with World() as world:
        for index, name in enumerate("abcd"):
            world.site(name, listens=True, peers=[*"abcd"[:index]], gradient=towards(index), steps=20, delay=0.02)
        sites = sorted(world.sites, key=lambda site: site.member.site_id)
        doomed = sites.pop(place_in_the_tree)
        world.run(1)
        world.run_until(
            lambda: moment == ("whole" if doomed.member.row().has_whole_result else doomed.state), every=0.002
        )
        doomed.kill()
        world.run_to_end()
    assert [site.outcome for site in sites] == ["finished"] * 3
    assert_same([site.z for site in sites], [sites[0].z] * 3, 0)


def test_waits_say_what_they_are_for_and_end():
    with World() as world:
        lost, lonely = world.site("lost", peers=["nowhere"]), world.site("lonely", listens=True, min_sites=2)
        world.run_to_end()
        assert world.now == pytest.approx(lost.timeout, abs=0.2)
    assert isinstance(lost.outcome, PeerError) and "for a peer: nowhere:29400 cannot be reached" in str(lost.outcome)
    assert isinstance(lonely.outcome, PeerError) and "min_sites=2" in str(lonely.outcome)
    assert lost.said("is waiting for a peer") == lonely.said("is waiting for min_sites=2") == 1


def test_a_frozen_site_is_dropped_and_on_waking_takes_the_others_weights_without_harming_them():
    with World() as world:
        hub = world.site("hub", listens=True, gradient=towards(5))
        other, frozen = (world.site(name, peers=["hub"], gradient=towards(5)) for name in ("other", "frozen"))
        world.run(0.3)
        frozen.freeze(15)
        world.run(14)
        assert hub.neighbours == {"other"} and hub.said("has been silent for 10 s")
        for _ in range(100):
            world.run(0.05)
            assert min(hub.z.min(), other.z.min()) > 4.9
        assert frozen.z.min() > 4.9 and frozen.said("has missed")
