"""``tracking=True`` among sites, against the closed-form optimum of quadratic objectives."""

from functools import partial

import pytest
import torch
from quadratics import WIDTH, error, objective
from simulator.world import World
from trainees import vector

from torch_gradpush.site import network

KITE = {"0": [], "1": ["0"], "2": ["0", "1"], "3": ["2"]}


@pytest.fixture(autouse=True)
def _keep_the_graph(monkeypatch):
    monkeypatch.setattr(network, "_WANTED_NEIGHBOURS", 0)


def kite(world, options, slowness=(1, 1, 1, 1), noise=0.0, is_iid=False, **script):
    generator = torch.Generator().manual_seed(0)
    for rank, (name, peers) in enumerate(KITE.items()):
        curvature, centre = objective(3 if is_iid else rank)

        def gradient(z, curvature=curvature, centre=centre):
            return (curvature * (z - centre) + noise * torch.randn(WIDTH, generator=generator)).to(z.dtype)

        model = vector(width=WIDTH).to(torch.float64 if rank == 1 else torch.float32)
        own = {"model": model, "gradient": gradient, "step_seconds": 0.05 * slowness[rank], "options": options}
        world.site(name, listens=True, peers=peers, min_sites=4, **own | script)
        world.run(0.5)
    return world.sites


@pytest.mark.parametrize(("tracking", "bits"), [(True, 2), (True, None), (False, None)])
@pytest.mark.second_stage
def test_sites_of_unequal_speed_and_dtype_reach_the_optimum_only_with_tracking(tracking, bits):
    with World() as world:
        sites = kite(world, {"tracking": tracking, "wire_bits": bits}, (1, 1, 2, 3))
        world.run(65 if tracking else 10)
    worst = max(error(site.z, range(4)) for site in sites)
    assert worst < 0.01 if tracking else worst > 0.5, worst


@pytest.mark.parametrize("is_iid", [True, False])
def test_with_noisy_gradients_and_unequal_speeds_tracking_starts_only_if_the_data_differ(is_iid):
    with World() as world:
        sites = kite(world, {"tracking": True}, (1, 1, 3, 6), 1.0, is_iid, optimizer=partial(torch.optim.SGD, lr=0.1))
        world.run(20)
    assert [bool(site.driver.gossip.tracker.generation) for site in sites] == [not is_iid] * 4


@pytest.mark.second_stage
@pytest.mark.parametrize("kind", ["SGD", "Adam"])
def test_momentum_and_adam_reach_the_optimum_with_tracking(kind):
    settings = {"momentum": 0.5, "nesterov": True, "foreach": True} if kind == "SGD" else {}
    optimizer = partial(getattr(torch.optim, kind), lr=0.03, weight_decay=0.1, **settings)
    with World() as world:
        sites = kite(world, {"tracking": True, "wire_bits": 4}, (1, 1, 1, 2), optimizer=optimizer)
        world.run(60)
    assert max(error(site.z, range(4), 0.1) for site in sites) < 0.15  # Adam keeps moving by about its lr.


@pytest.mark.second_stage
@pytest.mark.parametrize("event", ["dies", "finishes", "pauses", "freezes", "loses a connection"])
def test_no_bias_remains_after_a_site(event):
    with World() as world:
        sites = kite(world, {"tracking": True}, optimizer=partial(torch.optim.SGD, lr=0.1))
        world.run(20)
        assert max(error(site.z, range(4)) for site in sites) < 0.1
        {
            "dies": sites[3].kill,
            "finishes": sites[3].end_loop,
            "pauses": partial(sites[3].pause, 100),
            "freezes": partial(sites[3].freeze, 100),
            "loses a connection": partial(world.internet.reset, "3"),
        }[event]()
        world.run(35)
    stay = range(4 if event == "loses a connection" else 3)
    assert max(error(site.z, stay) for site in sites[:3]) < 0.02


@pytest.mark.second_stage
@pytest.mark.parametrize("bits", [2, 8, None])
def test_a_spell_at_a_tiny_lr_does_not_wind_the_drift_estimate_up(bits):
    def drift():
        return torch.stack([site.driver.parameters.own.drift._estimates[0].norm().float() for site in sites])

    with World() as world:
        options, optimizer = {"tracking": True, "wire_bits": bits}, partial(torch.optim.Adam, lr=0.05)
        sites = kite(world, options, noise=0.3, optimizer=optimizer)
        world.run(15)
        before = drift()
        for step in range(300):
            for site in sites:
                site.optimizer.param_groups[0]["lr"] = 0.05 * 0.9 ** min(step, 170)
            world.run(0.05)
            assert (drift() < 1.6 * before).all()
