"""Sites that join, train and finish, on loopback."""

import gc
import itertools
import json
import pickle
import socket
import socketserver
import threading
import time
import weakref
from functools import partial

import pytest
import torch
from problem import assert_same, read_scalars
from torch import nn
from trainees import KEY, Trainee, finish, free_address, side_by_side, steps_until, vector

from torch_gradpush import ConsensusMonitor, PeerError, Site
from torch_gradpush.cli import main
from torch_gradpush.integrations.site_callback import SiteRun
from torch_gradpush.site import member


def test_sites_that_all_name_each_other_start_from_one_model_mix_and_finish():
    addresses = [free_address() for _ in range(3)]
    starts = (
        partial(Trainee, vector(i), 3 * i, listen=own, peers=addresses, min_sites=3) for i, own in enumerate(addresses)
    )
    trainees = side_by_side(*starts)
    assert len({float(item.z.mean()) for item in trainees}) == 1
    steps_until(trainees, lambda: all(2 < item.z.mean() < 4 for item in trainees))
    finish(trainees)
    assert_same([item.z for item in trainees], [trainees[0].z] * 3, 0)


def test_job_steps_and_a_scheduler_go_on_from_start():
    trainee = Trainee(listen=free_address(), start=500)
    scheduler = torch.optim.lr_scheduler.ExponentialLR(trainee.optimizer, 0.99)
    assert next(trainee.site.job_steps(600, scheduler=scheduler)) == 501
    assert trainee.optimizer.param_groups[0]["lr"] == pytest.approx(0.05 * 0.99**500)


def test_a_missing_peer_a_port_in_use_and_pickling_are_named():
    with pytest.raises(PeerError, match=f"for a peer: {(address := free_address())} cannot be reached"):
        Trainee(peers=[address], timeout=0.3)
    with socket.create_server(("127.0.0.1", int(address.split(":")[1]))), pytest.raises(OSError, match="cannot listen"):
        Trainee(listen=address)
    site = Trainee(listen=address).site
    with pytest.raises(TypeError, match="cannot be stored"):
        pickle.dumps(site)


def frozen(value):
    model = nn.ParameterList([torch.zeros(300), torch.full((4,), value)])
    model[1].requires_grad_(False)
    return model


def test_a_site_that_does_not_fit_is_told_why_and_the_job_goes_on(monkeypatch):
    address = free_address()
    trainees = [
        Trainee(frozen(1.0), 0, listen=address, name="hub"),
        Trainee(frozen(1.0).bfloat16(), 2, peers=[address]),
    ]
    for model, options, message in (
        (frozen(1.0), {"key": KEY[::-1]}, "another key"),
        (vector(), {}, "parameter '1' is frozen.* on site hub but absent"),
        (frozen(2.0), {}, "parameter '1' is frozen, of shape"),
        (frozen(1.0), {"wire_bits": 4}, "wire_bits is 2 on site hub but 4"),
    ):
        with pytest.raises(ValueError, match=message) as caught:
            Trainee(model, peers=[address], **options)
        assert KEY not in str(caught.value) and KEY[::-1] not in str(caught.value)
    with monkeypatch.context() as patch, pytest.raises(ValueError, match="protocol version is 99"):
        patch.setattr(member, "PROTOCOL", 99)
        Trainee(frozen(1.0), peers=[address])
    trainees[0].site._mixer.member._most_neighbours = 1
    with pytest.raises(ValueError, match="site hub has no room"):
        Trainee(frozen(1.0), peers=[address])
    steps_until(trainees, lambda: abs(trainees[0].z[0] - 1) < 0.3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"key": ""}, "no key. Run `gradpush key`"),
        ({"key": "hunter2"}, "too short"),
        ({"listen": None}, "GRADPUSH_LISTEN=.*GRADPUSH_PEERS="),
        ({"listen": "29400"}, ":PORT for all interfaces"),
        ({"peers": ["somewhere"]}, "HOST:PORT"),
        ({"peers": "::1:29400"}, r"\[IPV6\]:PORT"),
        ({"peers": ["https://localhost:1"]}, "HOST:PORT"),
        ({"min_sites": 0}, "min_sites"),
        ({"wire_bits": 3}, "wire_bits"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        Site(vector(), **{"key": KEY, "listen": free_address()} | options)


def test_a_script_keeps_its_optimizers_scaler_accumulation_compile_and_frozen_parameters():
    def script(index):
        torch.manual_seed(0)
        model = nn.Sequential(nn.Linear(3, 3).requires_grad_(False), nn.Linear(3, 8), nn.Linear(8, 2))
        forward = torch.compile(model, backend="eager") if index else model
        optimizers = [torch.optim.AdamW(model[1].parameters(), 0.02), torch.optim.SGD(model[2].parameters(), 0.05)]
        site = Site(forward, key=KEY, **{"peers" if index else "listen": address})
        scaler = torch.amp.GradScaler("cpu")

        def step(number):
            for _ in range(2):
                inputs = torch.randn(16, 3)
                loss = (forward(inputs) - (index - 1)).square().mean()
                scaler.scale(loss * (torch.inf if (index, number) == (1, 5) else 1)).backward()
            for optimizer in optimizers:
                scaler.step(optimizer)
                optimizer.zero_grad()
            scaler.update()

        return model, site, step

    address = free_address()
    models, sites, step_functions = zip(*map(script, range(3)))
    deadline = time.monotonic() + 30
    for number in itertools.count():
        for step in step_functions:
            step(number)
        time.sleep(0.005)
        if number >= 80 and abs(models[0](torch.zeros(3)).mean()) < 0.75:  # Alone, it would be at -1 by now.
            break
        assert time.monotonic() < deadline
    side_by_side(*(site.finish for site in sites))
    assert_same([model.state_dict() for model in models], [models[0].state_dict()] * 3, 0)


def test_unsuitable_optimizers_and_late_changes_are_named():
    trainee = Trainee(frozen(1.0), listen=free_address())
    with pytest.raises(ValueError, match="LBFGS cannot be used with Site"):
        torch.optim.LBFGS(trainee.model[:1]).step(lambda: 0)
    with pytest.raises(ValueError, match="another Site"):
        Site(trainee.model[:1], key=KEY, listen=free_address())
    trainee.model[1].grad = torch.ones(4)
    with pytest.warns(UserWarning, match="'1' was frozen"):
        trainee.optimizer.step()
    trainee.model.double()
    with pytest.raises(RuntimeError, match="moved, cast or reshaped"):
        trainee.step()


@pytest.mark.second_stage
def test_the_status_and_the_monitor_show_every_site_and_names_stay_text(capsys, monkeypatch, tmp_path):
    assert main(["key"]) == 0
    monkeypatch.setenv("GRADPUSH_KEY", key := capsys.readouterr().out)
    monkeypatch.setenv("GRADPUSH_PEERS", f" {(address := free_address())},")
    trainees = [Trainee(target=0, listen=address, peers=[], key=None, name="hub")]
    trainees += [Trainee(target=3, key=None, name=name) for name in ("a\x1b[2J<b>", "hub")]
    with ConsensusMonitor(trainees[1].site, tmp_path, every=10):
        steps_until(
            trainees,
            lambda: all(
                row["steps_per_second"] and row["links"][0]["mbit_per_second"] for row in trainees[1].site.status()
            ),
        )
        # A row can be over a second old, and the distances take a while to settle.
        renewed_at = time.monotonic() + 2.5
        steps_until(trainees, lambda: time.monotonic() > renewed_at)
    assert main(["status", address, "--json"]) == 0
    rows = json.loads(capsys.readouterr().out)
    assert [(row["name"][:4], row["ranks"], row["state"]) for row in rows] == [
        (name, 1, "training") for name in ("a?[2", "hub-", "hub-")
    ]
    (link,), distance = rows[0]["links"], float((trainees[0].z - trainees[1].z).norm())
    assert link["distance"] == pytest.approx(distance, rel=0.7) and link["steps_per_model"] >= 1
    assert main(["status", address]) == 0
    assert "a?[2J<b>" in (text := capsys.readouterr().out) and "Mbit/s" in text and key.strip() not in text
    scalars = read_scalars(tmp_path)
    assert [*scalars["consensus/gap"].values()][-1] > 0 and "steps_per_second/a__2J_b_" in scalars
    monkeypatch.setenv("GRADPUSH_KEY", KEY)
    assert main(["status", address]) == 2 and "another key" in capsys.readouterr().err
    assert main(["status", free_address()]) == 2 and "cannot be reached" in capsys.readouterr().err


class Forwarder(socketserver.BaseRequestHandler):
    """An HTTP proxy, or with a fixed ``target`` a forwarded port."""

    def handle(self):
        if not (target := self.server.target):
            target = self.request.recv(4096).split()[1].decode()
            self.request.sendall(b"HTTP/1.1 200 OK\r\n\r\n")
        self.server.used = True
        with socket.create_connection(target.rsplit(":", 1)) as onward:
            threading.Thread(target=self._copy, args=(onward, self.request), daemon=True).start()
            self._copy(self.request, onward)

    def _copy(self, source, sink):
        try:
            while data := source.recv(65536):
                sink.sendall(data)
        except OSError:
            pass


@pytest.mark.parametrize("route", ["host name", "IPv6", "forwarded port", "proxy"])
def test_a_site_is_reached_by(route, monkeypatch):
    if route == "IPv6" and not socket.has_dualstack_ipv6():
        pytest.skip("this machine has no IPv6")
    address = dialled = free_address("::1" if route == "IPv6" else "127.0.0.1")
    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Forwarder) as between:
        between.target, between.used, between.daemon_threads = None if route == "proxy" else address, False, True
        threading.Thread(target=between.serve_forever, args=(0.01,), daemon=True).start()
        if route == "host name":
            dialled = address.replace("127.0.0.1", "localhost")
        elif route == "forwarded port":
            dialled = f"127.0.0.1:{between.server_address[1]}"
        elif route == "proxy":
            monkeypatch.setenv("https_proxy", f"http://127.0.0.1:{between.server_address[1]}")
        trainees = [Trainee(vector(3), listen=address), Trainee(peers=[dialled])]
        assert trainees[1].z.min() == 3 and between.used == (route in ("forwarded port", "proxy"))
        finish(trainees)
        between.shutdown()


@pytest.mark.parametrize("same", ["address", "model"])
def test_a_cell_can_be_run_again(same, caplog):
    first = Trainee(listen=(address := free_address()), name="first")
    again = Trainee(listen=address) if same == "address" else Trainee(first.model, listen=(address := free_address()))
    other = Trainee(peers=[address])
    assert "earlier Site" in caplog.text and first.site.status()[0]["state"] == "closed"
    finish([again, other])


@pytest.mark.parametrize("steps_each", [1, 2])
def test_new_optimizers_for_each_round_count_every_step_once(steps_each):
    model = nn.Sequential(nn.Linear(2, 2), nn.Linear(2, 2))
    site, kept = Site(model, key=KEY, listen=free_address()), []
    for _ in range(12 // steps_each):
        kept += (optimizers := [torch.optim.SGD(layer.parameters(), 0.1) for layer in model])
        for optimizer in optimizers * steps_each:
            optimizer.step()
    assert site.status()[0]["step"] == 12


def test_the_next_run_of_a_process_that_has_stopped_early_waits_for_the_others_next_run():
    hub, run = Trainee(vector(3), listen=(address := free_address())), SiteRun(key=KEY, peers=[address], timeout=0.5)
    for leave in (run.leave, partial(run.end, is_complete=False)):
        run.open(model := vector(), 10, 0)
        assert model[0].min() == 3
        leave()
    with pytest.raises(PeerError, match="is in another run"):
        run.open(model := vector(), 10, 0)
    assert not model[0].any()
    hub.site.finish()
    Trainee(vector(5), listen=address)
    run.open(model, 10, 0)
    assert model[0].min() == 5


def test_a_callback_raises_the_error_of_finish_only_once_the_framework_has_saved():
    hub, run = Trainee(listen=(address := free_address()), name="hub"), SiteRun(key=KEY, peers=[address], timeout=0.5)
    run.open(vector(), 10, 0)
    other = Trainee(peers=[address], timeout=0.5)
    side_by_side(hub.site.finish, other.site.finish)
    run.end(is_complete=True)
    with pytest.raises(PeerError, match="keeps its own weights"):
        run.raise_error()


def test_a_closed_site_frees_its_copies_of_the_model_although_the_script_keeps_it():
    address = free_address()
    trainees = [Trainee(listen=address, tracking=True), Trainee(peers=[address], tracking=True)]
    driver = trainees[1].site._mixer.driver
    (link,) = trainees[1].site._mixer.member.network.sessions
    copies = weakref.ref(driver.parameters.own.drift), weakref.ref(driver.gossip.reference(link))
    finish(trainees)
    gc.collect()
    assert [copy() for copy in copies] == [None, None]
