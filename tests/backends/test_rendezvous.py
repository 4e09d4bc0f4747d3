"""The store: jobs stay apart and private, and its faults stay its own."""

import fcntl
import signal
import time

import pytest
import torch.distributed as dist
from churn import Fleet, free_url, minimise

from torch_gradpush.backends.elastic.rendezvous import Rendezvous
from torch_gradpush.backends.gloo.connections import sockets


@pytest.mark.second_stage
def test_the_path_names_the_job_and_nothing_listens_beyond_the_address(tmp_path):
    url = free_url().replace("127.0.0.1", "localhost")

    def start(path):
        def work(log):
            def note_listeners(*_):
                log(listeners=[found.local[0] for found in sockets.own_sockets() if not found.remote])

            minimise(url + path, 0, each_step=note_listeners)(log)

        return fleet.start(work, interface=None)

    with Fleet(tmp_path) as fleet:
        first, second, third = hosts = [start(path) for path in ("/a", "/a/", "/b")]
        fleet.until_together([first, second])
        fleet.until_together([third])
        fleet.until(lambda: third.last("listeners"))
        assert {address for host in hosts for address in host.last("listeners")} == {"127.0.0.1"}


def test_a_store_of_the_user_s_gives_the_address_too():
    store = dist.TCPStore("127.0.0.1", 0, is_master=True, wait_for_workers=False)
    assert Rendezvous(store, 1).own_address() == "127.0.0.1"
    assert Rendezvous(dist.HashStore(), 1).own_address() is None


def test_a_store_without_compare_set_is_refused_at_once():
    class LikeEtcd(dist.Store):
        pass

    with pytest.raises(ValueError, match="compare_set, which LikeEtcd lacks"):
        Rendezvous(LikeEtcd(), 1)


@pytest.mark.slow
def test_a_file_that_is_deleted_or_stays_locked_stalls_neither_training_nor_the_exit(tmp_path):
    path = tmp_path / "store"
    with Fleet(tmp_path) as fleet:
        hosts = [fleet.start(minimise(f"file://{path}", 0, min_ranks=2, timeout=2)) for _ in range(2)]
        fleet.until_together(hosts)
        path.unlink()
        fleet.until(lambda: path.exists() and b"/members" in path.read_bytes())
        hosts.append(fleet.start(minimise(f"file://{path}", 0, timeout=2)))
        fleet.until_together(hosts)
        with path.open() as file:
            fcntl.flock(file, fcntl.LOCK_EX)
            time.sleep(3)  # the calls that met the lock have been given up, and others have followed
            while hosts:
                fleet.until_together(hosts)
                (host := hosts.pop()).send(signal.SIGTERM)
                host.process.join(20)
                assert host.process.exitcode == 0


def test_of_two_jobs_that_meet_at_a_store_the_one_with_more_steps_stays_whatever_the_clocks(tmp_path):
    def set_the_clock_back():
        time.time = lambda: 0.0

    (tmp_path / "link").symlink_to(tmp_path / "other")
    with Fleet(tmp_path) as fleet:
        trained = fleet.start(minimise(f"file://{tmp_path}/store", 0))
        fleet.until(lambda: (trained.last("step") or 0) > 200)
        fresh = fleet.start(minimise(f"file://{tmp_path}/link", 0, before=set_the_clock_back))
        fleet.until_together([fresh])
        (tmp_path / "new link").symlink_to(tmp_path / "store")
        (tmp_path / "new link").replace(tmp_path / "link")
        fleet.until(lambda: fresh.last("error"))
        assert "has taken more steps" in fresh.last("error")
        fleet.until_together([trained])
