"""What a newcomer and ``finish()`` send, and what comes of it."""

from collections import Counter

import pytest
import torch
from simulator.world import World
from torch import nn
from trainees import vector

from torch_gradpush.pairwise.layout import Chunk
from torch_gradpush.site.frames import Frame


def three(world, build, **script):
    for name in ("hub", "a", "b"):
        place = {"peers": ["hub"]} if name != "hub" else {"listens": True}
        world.site(name, model=build(), min_sites=3, **place, **script)
    return world.sites


def count_pieces(world):
    sent = Counter()
    world.internet.taps.append(lambda *ends: sent.update({ends[:2]: len(ends[2]) * (ends[2][0] == Frame.PIECE)}))
    return sent


def test_a_copy_and_the_mean_get_through_a_link_that_keeps_being_reset():
    """The copy needs 6 s of the link and the mean 2 s, and it is reset every second."""
    with World() as world:
        sent = count_pieces(world)
        sites = three(world, lambda: nn.ParameterList([torch.randn(400_000)]), up=4e6, steps=3)
        for time in range(1, 60):
            world.at(time, world.internet.reset, "a")
        world.run_to_end(40)
    assert [site.outcome for site in sites] == ["finished"] * 3 and torch.equal(sites[0].z, sites[1].z)
    assert sent["hub", "a"] < 1.1 * 400_000 * (4 + 4)


@pytest.mark.parametrize("is_reference_spoiled", [False, True])
@pytest.mark.parametrize("spread", [1e-5, 1e-3, 1e-1])
def test_finish_takes_a_byte_a_parameter_and_errs_by_a_hundredth_of_the_differences(spread, is_reference_spoiled):
    torch.manual_seed(0)
    with World() as world:
        sites = three(world, lambda: nn.ParameterList([0.02 * torch.randn(100_001)]), steps=1, step_seconds=2)
        world.run(1)
        for site in sites:
            site.model[0].data += spread * torch.randn(100_001)
        if is_reference_spoiled:
            sites[1].driver.gossip.reference(sites[0].member.site_id).reset(Chunk(0, 1280))
        mean, sent = sum(site.z for site in sites) / 3, count_pieces(world)
        distance = (sites[0].z - mean).norm()
        world.run_to_end()
    assert all(torch.equal(site.z, sites[0].z) for site in sites)
    assert (sites[0].z - mean).norm() < 0.02 * distance + 2**-14 * mean[:16384].norm() * is_reference_spoiled
    assert 8 * max(sent.values()) / 100_001 < 10 + 2 * is_reference_spoiled


def test_buffers_keep_their_bytes_and_statistics_that_are_not_finite_count_for_nothing():
    integers = torch.tensor([2**61 - 1, 6364136223846793005, -(2**63)])

    def build():
        model = nn.BatchNorm1d(4)
        model.register_buffer("integers", integers * (not world.sites))
        model.register_buffer("flags", torch.tensor([True, False]))
        model.register_buffer("turns", torch.full((3, 9000), 1 + 2j).T)
        model.running_var.fill_(1 if world.sites else torch.nan)
        return model

    with World() as world:
        sites = three(world, build, steps=20)
        world.run(0.5)
        for site, value in zip(sites, (1, torch.inf, 4)):
            assert torch.equal(site.model.integers, integers)
            site.model.running_mean.fill_(value)
        world.run_to_end()
    for model in (site.model for site in sites):
        assert model.running_mean.tolist() == [2.5] * 4 and model.running_var.tolist() == [1] * 4
        assert torch.equal(model.integers, integers) and model.flags.tolist() == [True, False]
        assert (model.turns == 1 + 2j).all()


def test_weights_that_are_not_finite_are_fetched_once_and_refused():
    with World() as world:
        sent = count_pieces(world)
        world.site("hub", listens=True, model=vector(torch.nan), step_seconds=100)
        site = world.site("a", peers=["hub"])
        world.run(5)
    assert "from site hub: its weights are not finite" in str(site.outcome) and sent["hub", "a"] < 2000


def test_a_waiting_site_keeps_no_copy_for_neighbours_that_have_gone_and_a_closed_one_none():
    with World() as world:
        hub = world.site("hub", listens=True, min_sites=3)
        for _ in range(5):
            world.site("a", peers=["hub"], steps=1, ends_with="close")
            world.run(1)
        assert [len(site.driver.gossip._peers) for site in world.sites] == [1, 0, 0, 0, 0, 0]
        assert hub.state == "joining"


@pytest.mark.second_stage
@pytest.mark.parametrize("down", [1e8, 1e6])
def test_exchanges_give_way_to_a_copy_unless_that_is_slow_anyway(down):
    def site(name, **script):
        return world.site(name, model=nn.ParameterList([torch.randn(2_000_000)]), up=1e7, step_seconds=0.2, **script)

    with World() as world:
        hub = site("hub", listens=True)
        site("a", peers=["hub"])
        world.run(14)
        usual = hub.driver.gossip.bytes_sent
        world.run(4)
        usual, before = (hub.driver.gossip.bytes_sent - usual) / 4, hub.driver.gossip.bytes_sent
        newcomer = site("b", peers=["hub"], down=down)
        world.run(9.5)  # The copy needs 6.4 s of the hub's link.
        rate = (hub.driver.gossip.bytes_sent - before) / 9.5
        assert newcomer.state == "training" if down > 1e7 else rate > 0.6 * usual
