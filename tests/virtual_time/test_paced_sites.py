"""``total_steps``, and the warnings of a host that ends long before or after the others."""

import pytest
from simulator.world import World

from torch_gradpush.site.table import Table, as_lines


def paced(world, name, total, **script):
    place = {"listens": True} if name == "hub" else {"peers": ["hub"]}
    options = {"total_steps": total} | script.pop("options", {})
    return world.site(name, options=options, **{"steps": total} | place | script)


@pytest.mark.parametrize(("tracking", "optimum"), [(False, (3 + 9) / 5), (True, (3 + 9) / 3)])
def test_data_weighs_by_its_steps_without_tracking_and_equally_with_it_whatever_the_speeds(tracking, optimum):
    with World() as world:
        for name, total, target, seconds in (("hub", 900, 0, 0.01), ("a", 300, 3, 0.1), ("b", 300, 9, 0.01)):
            script = {"gradient": lambda z, target=target: z - target, "step_seconds": seconds, "min_sites": 3}
            paced(world, name, total, options={"tracking": tracking}, **script)
        world.run(22)
        late = [world.run(0.1) or sum(site.z.mean() for site in world.sites) / 3 for _ in range(60)]
        world.run_to_end()
    ends = [site.step_times[-1] for site in world.sites]
    # Without tracking, each site also leans towards its own data, and most so the one with the most steps.
    assert sum(late) / len(late) == pytest.approx(optimum, abs=0.15 if tracking else 0.5) and max(ends) - min(ends) < 1


@pytest.mark.parametrize("absence", ["pause", "freeze"])
def test_nobody_waits_for_more_than_moments_for_a_site_that_takes_no_step(absence):
    with World() as world:
        hub, _, absent = (paced(world, name, 200, min_sites=3) for name in ("hub", "a", "b"))
        world.run(2)
        getattr(absent, absence)(30)
        world.run(11)
        assert len(hub.step_times) == 200 and len(absent.step_times) < 50


def test_a_late_site_is_paced_from_where_the_job_is_and_the_status_says_who_is_waited_for():
    with World() as world:
        hub = paced(world, "hub", 200)
        world.run_until(lambda: len(hub.step_times) == 100, every=0.01)
        slow = paced(world, "slow", 200, step_seconds=0.3)
        world.run(10)
        assert any(line.endswith("waiting for slow") for line in as_lines(slow.member.status()))
        world.run_until(lambda: hub.state == "finishing")
        assert 85 < len(slow.step_times) < 100


def test_a_latecomer_knows_where_the_job_is_even_if_the_weights_come_before_the_table(monkeypatch):
    take = Table.take
    monkeypatch.setattr(Table, "take", lambda table, rows, now: now > 3 and take(table, rows, now))
    with World() as world:
        hub = paced(world, "hub", 100)
        world.run_until(lambda: len(hub.step_times) == 50, every=0.01)
        hub.pause(5)
        late = paced(world, "late", 100)
        world.run_until(lambda: late.state == "training", every=0.01)
        assert world.now > 3 and late.driver.progress.fraction == pytest.approx(0.5, abs=0.02)


@pytest.mark.parametrize("start", [0, 90])
def test_a_listener_that_restarts_is_paced_from_where_the_job_is_and_holds_nobody_back(start):
    with World() as world:
        hub, *others = (paced(world, name, 200, min_sites=3) for name in ("hub", "a", "b"))
        world.run(1)
        hub.kill()
        world.run(4)
        hub = paced(world, "hub", 200, start=start)
        world.run(3)
        assert hub.driver.progress.fraction == pytest.approx(others[0].driver.progress.fraction, abs=0.05)
        assert len(others[0].step_times) > 145


def test_sites_that_wait_for_each_other_are_paced_from_the_start_even_if_one_is_slow_to_its_first_step():
    with World() as world:
        hub, _, slow = (paced(world, name, 100, min_sites=3, step_seconds=0.01) for name in ("hub", "a", "slow"))
        slow.pause(1)
        world.run_until(lambda: slow.step_times, every=0.01)
        assert len(hub.step_times) < 10


@pytest.mark.parametrize(("joins_at", "takes", "warnings"), [(0, 150, 0), (50, 50, 0), (50, 100, 1)])
def test_a_latecomer_warns_once_if_it_outlasts_the_job(joins_at, takes, warnings):
    with World() as world:
        hub = paced(world, "hub", 100, min_sites=1 if joins_at else 2)
        world.run_until(lambda: len(hub.step_times) >= joins_at, every=0.01)
        late = paced(world, "late", 100, steps=takes)
        world.run_to_end()
    assert late.said("joined late") == warnings


@pytest.mark.parametrize(
    ("seconds", "script", "warnings"),
    [
        ((0.05, 0.2), {"steps": 60}, 1),
        ((0.05, 0.2), {"steps": 60, "options": {"total_steps": 60}}, 0),
        ((0.05, 0.2), {"steps": 60, "over_job_steps": True}, 0),
        ((0.005, 0.02), {"steps": 60}, 0),
        ((0.5, 0.6), {"steps": 60}, 0),
        ((5, 5.5), {"steps": 2}, 0),
    ],
    ids=str,
)
def test_a_site_warns_once_if_it_ends_far_ahead(seconds, script, warnings):
    with World() as world:
        world.site("hub", listens=True, step_seconds=seconds[0], min_sites=3, **script)
        for name in "ab":
            world.site(name, peers=["hub"], step_seconds=seconds[1], min_sites=3, **script)
        world.run_to_end()
    assert [site.said("this host has stopped after") for site in world.sites] == [warnings, 0, 0]


def test_a_slow_first_step_of_a_neighbour_s_is_no_reason_to_warn_of_an_early_end():
    """The whole loop is over before that neighbour publishes its progress again."""
    with World() as world:
        script = {"steps": 200, "step_seconds": 0.002, "min_sites": 2}
        sites = [world.site("a", listens=True, **script), world.site("b", peers=["a"], **script)]
        world.run_until(lambda: sites[1].step_times, every=0.0005)
        for site in sites:
            site.pause(0.1)
        world.run_to_end()
        assert not any(site.said("has stopped after") for site in sites)
