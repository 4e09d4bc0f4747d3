"""Every link is served, whichever of the CPU and the uplink is the limit."""

import pytest
import torch
from simulator.promises import Traffic
from simulator.world import World

from torch_gradpush.pairwise.protocol.window import Window
from torch_gradpush.site.handshakes import Handshakes

BITS = 2.125
"""What an element takes in a message, with its share of the block's scale."""


def weights(width):
    return torch.nn.ParameterList([torch.randn(width, generator=torch.Generator().manual_seed(0))])


def start(world, size, is_star=False, pause=0.0, width=1 << 18, **machine):
    """With a ``pause``, each site finds the others' queues already full."""
    for index in range(size):
        peers = [f"site{other}" for other in range(min(index, 1) if is_star else index)]
        place = {"listens": not (is_star and index), "peers": peers, "min_sites": 1 if pause else size}
        site = world.site(f"site{index}", model=weights(width), **place | machine)
        if pause:
            world.run_until(lambda site=site: site.step_times)
            world.run(pause)
    return world.sites


def starved_link(size, is_star, limit, pause):
    """A link could carry far more than its share of either limit."""
    rate = (size - 1) * (8e5 if is_star else 3e6 / size)
    machine = {"up": BITS * rate} if limit == "uplink" else {"elements_a_second": rate}
    with World(size) as world:
        start(world, size, is_star, pause, **machine)
        world.run(4)
        traffic = Traffic(world)
        world.run(6)
        return traffic.starved_link()


@pytest.mark.one_case_first
@pytest.mark.parametrize("limit", ["uplink", "cpu"])
@pytest.mark.parametrize(
    ("size", "is_star", "pause"),
    [(3, False, 1), (4, False, 0), (4, True, 1), (6, False, 1), (8, True, 1)]
    + [pytest.param(*case, marks=pytest.mark.slow) for case in [(8, False, 1), (16, False, 0), (16, True, 0.5)]],
)
def test_equal_links_get_about_equal_shares(size, is_star, limit, pause):
    assert not starved_link(size, is_star, limit, pause)


@pytest.mark.second_stage
def test_windows_that_ignore_each_other_are_found_to_starve_a_link(monkeypatch):
    monkeypatch.setattr(Window, "_discount", lambda *_: 0.0)
    assert starved_link(6, False, "cpu", 1)


@pytest.mark.second_stage
def test_a_thin_uplink_is_shared_by_its_links_and_holds_back_no_other():
    with World() as world:
        names = [site.name for site in start(world, 4, width=1 << 20, up=BITS * 3e6)]
        world.sites[1].host.up = BITS * 2.5e5
        world.run(5)
        traffic = Traffic(world)
        world.run(seconds := 12)
    thin = {frozenset((names[1], other)) for other in names if other != names[1]}
    assert not traffic.starved_link(thin) and sum(traffic.mixed[link] for link in thin) > 0.7 * 2.5e5 * seconds
    # Each of the other three sites divides its uplink between two fast links.
    assert min(traffic.mixed[link] for link in traffic.mixed.keys() - thin) > 0.75 * 1.5e6 * seconds


@pytest.mark.one_case_first
@pytest.mark.parametrize("seed", range(7, 15))
def test_sites_that_start_together_with_equal_weights_agree_on_their_references(seed):
    with World(seed) as world:
        traffic = Traffic(world)
        for site in start(world, 4, width=4096, gradient=torch.ones_like, step_seconds=0.01):
            site.host.delay = world.chance.choice([0.001, 0.005, 0.03])
        used = set()
        for _ in range(200):
            world.run(0.01)
            used |= {session for site in world.sites for session in site.member.handshakes.ready}
        # Two sites that have dialled each other drop one connection, which may cut off an answer.
        assert len(traffic.mixed) == 6 and traffic.mismatches <= sum(session.is_closed for session in used) / 2


def test_both_ends_start_from_zero_if_only_one_still_had_the_first_weights(monkeypatch):
    open_link = Handshakes._open

    def open_too_late(self, session, reference):
        open_link(self, session, None if session.has_dialled else reference)

    monkeypatch.setattr(Handshakes, "_open", open_too_late)
    with World() as world:
        traffic = Traffic(world)
        start(world, 3, width=4096)
        world.run(1)
        assert len(traffic.mixed) == 3 and not traffic.mismatches


@pytest.mark.second_stage
@pytest.mark.parametrize("device_lag", [0, 2])
def test_a_link_is_kept_busy_although_the_device_runs_behind(device_lag):
    with World() as world:
        start(world, 2, width=1 << 21, up=(up := 4e6), device_lag=device_lag)
        world.run(4)
        traffic = Traffic(world)
        world.run(5)
        assert BITS * traffic.mixed.total() > 0.85 * up * 5
