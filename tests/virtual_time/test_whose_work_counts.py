"""Which weights survive when sites meet that have not trained together."""

import copy

import pytest
import torch
from simulator import promises
from simulator.workers import star, worker
from simulator.world import World
from torch import nn
from trainees import vector

from torch_gradpush.site.history import History, has_lost_training


def climbing(z):
    return -torch.ones_like(z)


@pytest.mark.parametrize("fast_listens", [True, False])
def test_a_site_that_resumes_keeps_the_steps_that_a_slower_one_has_taken_since(fast_listens):
    def start(name, listens, **script):
        place = {"listens": True} if listens else {"peers": ["slow" if name == "fast" else "fast"]}
        return world.site(name, **place, **script)

    with World() as world:
        fast = start("fast", fast_listens, step_seconds=0.005, min_sites=2)
        slow = start("slow", not fast_listens, gradient=climbing, min_sites=2)
        world.run(3)
        weights, step = copy.deepcopy(fast.model), fast.driver.steps
        fast.kill()
        world.run(10)
        assert slow.driver.steps < step + 5
        before = slow.z.mean()
        fast = start("fast", fast_listens, step_seconds=0.005, model=weights, start=step)
        world.run(2)
    assert min(fast.z.min(), slow.z.min()) > before


@pytest.mark.parametrize(("start", "is_refused"), [(1000, True), (200, False)])
def test_last_week_s_checkpoint_does_not_take_over_a_running_job(start, is_refused):
    with World() as world:
        hub = star(world, steps=200, min_sites=3)[0]
        world.run(8)
        old = worker(world, "old", peers=["hub"], start=start, steps=20)
        world.run_to_end()
        assert hub.driver.steps < 210 and not promises.lost_work(world, 4, 0.9)
    assert ("would be lost" in str(old.outcome) and not old.z.any()) if is_refused else old.outcome == "finished"


def test_an_old_checkpoint_does_not_take_over_by_reaching_a_restarted_listener_first():
    with World() as world:
        world.at(8, star(world, min_sites=3)[0].kill)
        world.run(9)
        world.internet.partition(["a", "b"])
        worker(world, "hub", listens=True)
        worker(world, "old", peers=["hub"], start=10_000)
        world.at(9.5, world.internet.partition, ())
        world.run(4)
        assert all(site.driver.steps < 300 for site in world.sites)
        world.finish()
        assert world.sites[1].z[1] > 0.9 * promises.LR * 160 / 3


def test_a_fast_site_that_was_alone_does_not_outvote_three():
    with World() as world:
        world.internet.partition(["loner"])
        loner = world.site("loner", listens=True, model=vector(-5), step_seconds=0.005)
        hub = world.site("hub", listens=True, model=vector(3))
        others = [world.site(name, peers=["hub", "loner"]) for name in "ab"]
        world.at(5, world.internet.partition, ())
        world.run(9)
    assert [site.z.tolist() for site in (loner, hub, *others)] == [[3] * 300] * 4


def test_a_job_that_resumes_goes_on_from_its_newest_checkpoint():
    with World() as world:
        for name, start in (("hub", 1000), ("a", 900), ("b", 1100)):
            world.site(name, listens=name == "hub", peers=["hub"] * (name != "hub"), model=vector(start), start=start)
            world.run(0.4)
        world.run(1)
    assert [site.z.tolist() for site in world.sites] == [[1100] * 300] * 3


def test_of_two_histories_exactly_one_outranks_the_other():
    histories = [
        History(lineage, start, start + steps, sites)
        for lineage, (start, steps, sites) in enumerate(torch.cartesian_prod(*[torch.tensor([1, 3, 500])] * 3).tolist())
    ]
    assert all(one.outranks(other) != other.outranks(one) for one in histories for other in histories if one != other)


@pytest.mark.parametrize(("trained", "is_refused"), [("a", True), ("hub", False), ("hub a", False), ("", False)])
def test_untrained_weights_do_not_replace_trained_ones(trained, is_refused):
    def model(name):
        layer = nn.Linear(64, 64)
        layer.weight.data += 0.05 * torch.randn(64, 2) @ torch.randn(2, 64) * (name in trained.split())
        return layer

    torch.manual_seed(0)
    with World() as world:
        hub, site = (
            world.site("hub", listens=True, model=model("hub")),
            world.site("a", peers=["hub"], model=model("a")),
        )
        before = site.z
        world.run(1)
    assert ("'weight' looks trained" in str(site.outcome)) == is_refused
    assert torch.allclose(site.z, before if is_refused else hub.z)


def test_a_restarted_site_does_not_wait_for_min_sites_again():
    with World() as world:
        for site in star(world, min_sites=3)[1:]:
            world.at(2, site.kill)
        world.run(3)
        restarted = worker(world, "a", peers=["hub"], min_sites=3)
        world.run(1)
        assert restarted.state == "training"


@pytest.mark.parametrize("start", [0, 900])
def test_a_restarted_listener_s_loop_jumps_to_the_job_s_step(start):
    with World() as world:
        hub = star(world, steps=1000, over_job_steps=True)[0]
        world.run(10)
        hub.kill()
        hub = worker(world, "hub", listens=True, steps=1000, over_job_steps=True, every=10, start=start)
        world.run(1)
        assert 200 < hub.driver.expected_step < 230 and world.sites[1].driver.steps < 230


@pytest.mark.parametrize("loaders", [["hub"], ["hub", "a", "b"]])
def test_a_load_after_the_constructor_is_refused_unless_every_site_makes_it(loaders):
    with World() as world:
        sites = star(world, min_sites=3, steps=10, step_seconds=0.5)
        world.run(0.3)
        for site in sites:
            site.driver.load_watch.watch(site.model)
            if site.name in loaders:
                site.model.load_state_dict(site.model.state_dict())
        world.run_to_end()
    outcomes = [site.outcome for site in sites]
    assert "loaded weights after Site" in str(outcomes[0]) if len(loaders) == 1 else outcomes == ["finished"] * 3


def test_a_new_adapter_of_zeros_counts_as_untrained():
    trained = torch.outer(torch.arange(64.0) - 32, torch.arange(16.0) - 8)
    assert has_lost_training(trained, torch.zeros(64, 16)) and not has_lost_training(torch.zeros(64, 16), trained)
