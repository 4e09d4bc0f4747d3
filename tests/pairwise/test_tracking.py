"""``tracking=True`` with ``period="auto"``, against the closed-form optimum of quadratic objectives."""

import signal
import time
from unittest.mock import Mock

import in_memory
import pytest
import torch
import torch.distributed as dist
from churn import Fleet, minimise
from problem import assert_same, asynchronous, recorded_warnings, small_chunks
from quadratics import WIDTH, error, objective
from ranks import die, run
from torch import nn

from torch_gradpush import GossipDataParallel, GradientPush, load_checkpoint, save_checkpoint
from torch_gradpush.pairwise.layout import Segment
from torch_gradpush.pairwise.tracking.detector import DriftDetector
from torch_gradpush.topology import Schedule

KITE = Schedule([[(0, 1), (1, 2)], [(2, 0), (2, 3)], [(3, 2)]])


def descend(z, optimizer, rank, total, pace=0.002):
    curvature, centre = objective(rank)
    for _ in optimizer.job_steps(total):
        z.grad = curvature * (z.detach() - centre)
        optimizer.step()
        time.sleep(pace)
    return z.detach().clone()


@pytest.mark.second_stage
def test_ranks_of_unequal_speed_on_an_irregular_graph_reach_the_optimum_only_with_tracking():
    def work(rank):
        errors = []
        for tracking, bits in ((False, None), (True, None), (True, 2)):
            z = torch.zeros(WIDTH)
            options = {"lr_decay": 0, "weight_decay": 0.1, "topology": KITE, "wire_bits": bits, "tracking": tracking}
            optimizer = asynchronous([z], False, 0.1, **options)
            errors.append(error(descend(z, optimizer, rank, 900, (0.001, 0.001, 0.003, 0.006)[rank]), range(4), 0.1))
        return errors

    untracked, exact, two_bits = torch.tensor(run(4, work)).amax(0)
    assert untracked > 0.5 and exact < 1e-3 and two_bits < 3e-3


@pytest.mark.parametrize("event", ["dies", "exits", "waits in join", "loses a connection"])
@pytest.mark.second_stage
def test_no_bias_remains_after_a_rank(event):
    def work(rank):
        z = torch.zeros(WIDTH)
        failure = "continue" if event in ("dies", "loses a connection") else "raise"
        optimizer = asynchronous([z], False, 0.1, lr_decay=0, wire_bits=2, tracking=True, on_peer_failure=failure)
        curvature, centre = objective(rank)

        def steps(count):
            for _ in range(count):
                z.grad = curvature * (z - centre)
                optimizer.step()
                time.sleep(0.002)
            return z.clone()

        with recorded_warnings():
            assert error(descend(z, optimizer, rank, 300), range(4)) < 0.1
            if event == "loses a connection":
                steps(20)
                if rank == 3:
                    optimizer._node.backend.connections.peers[0].pair.close()
                return descend(z, optimizer, rank, 1000)
            if event == "waits in join":
                with optimizer.join():
                    result = steps(20 if rank == 3 else 350)
                    steps(0 if rank == 3 else 150)  # No rank that is judged may run out of batches before the others.
                    return result
            if rank == 3:
                steps(20)
                if event == "dies":
                    die()
                return None
            return descend(z, optimizer, rank, 700)

    stay = range(4 if event == "loses a connection" else 3)
    assert max(error(z, stay) for z in run(4, work, without=[3] * (event == "dies"))[:3]) < 0.02


@pytest.mark.second_stage
def test_an_elastic_job_follows_the_optimum_as_ranks_join_and_leave(tmp_path):
    def start(target):
        return fleet.start(minimise(f"file://{tmp_path}/store", target, 2, period="auto", tracking=True))

    def until_all_at(mean):
        fleet.until_together(hosts)
        fleet.until(lambda: all(abs(host.last("z") - mean) < 1e-3 for host in hosts))

    with Fleet(tmp_path) as fleet:
        hosts = [start(0), start(2)]
        until_all_at(1)
        hosts += [start(7), start(11)]
        until_all_at(5)
        hosts.pop().send(signal.SIGTERM)
        until_all_at(3)


@pytest.mark.second_stage
def test_no_bias_remains_after_a_resume_at_any_size_and_tracking_may_be_turned_on_there(tmp_path):
    def job(total, tracking):
        def work(rank):
            model = nn.ParameterList([torch.zeros(WIDTH)])
            optimizer = asynchronous(model.parameters(), False, 0.1, lr_decay=0, wire_bits=2, tracking=tracking)
            if total > 50:
                load_checkpoint(tmp_path, model, optimizer)
            z = descend(model[0], optimizer, rank, total)
            save_checkpoint(tmp_path, model, optimizer)
            return z

        return work

    run(4, job(50, tracking=False))
    for size, total in ((4, 450), (4, 850), (3, 1250)):
        assert max(error(z, range(size)) for z in run(size, job(total, tracking=True))) < 0.02


@pytest.mark.parametrize("wrapped", [False, True])
@pytest.mark.second_stage
def test_gradients_stay_as_they_were_and_parameters_without_one_take_no_step(wrapped):
    def work(rank):
        small_chunks()
        shared, own, unused = (nn.Parameter(torch.zeros(WIDTH)) for _ in range(3))
        frozen = nn.Parameter(torch.ones(3), requires_grad=False)
        transposed, narrow = nn.Parameter(torch.zeros(3, 4).T), nn.Parameter(torch.zeros(5, dtype=torch.bfloat16))
        params = [shared, own, unused, frozen, transposed, narrow]
        optimizer = asynchronous(params, wrapped, 0.1, tracking=True)
        curvature, centre = objective(rank)
        scaler = torch.amp.GradScaler("cpu", 64.0)
        with recorded_warnings():
            for step in optimizer.job_steps(800, every=100):
                optimizer.zero_grad(set_to_none=False)
                loss = (curvature * (shared - centre).square()).sum() / 2 + (transposed - rank).square().sum()
                loss = loss + (narrow - rank).square().sum() + ((own - 5).square().sum() if rank == 1 else 0)
                scaler.scale(loss * (torch.inf if (step, rank) == (100, 0) else 1)).backward()
                scaler.unscale_(optimizer)
                before = [(p, p.grad, p.grad.clone()) for p in params if p.grad is not None and step != 100]
                scaler.step(optimizer)
                scaler.update()
                assert all(p.grad is gradient and torch.equal(gradient, values) for p, gradient, values in before)
                time.sleep(0.001)
        assert unused.grad is None and not unused.any() and frozen.tolist() == [1, 1, 1]
        assert error(shared.detach(), range(3)) < 0.02
        assert_same(transposed.detach(), torch.ones(4, 3), 0.02)
        assert_same(own.detach(), torch.full((WIDTH,), 5.0), 0.02)  # one rank alone trains it, and is not held back

    run(3, work)


def test_a_non_finite_gradient_leaves_no_trace_in_the_drift_estimate():
    def work(rank):
        z = torch.zeros(WIDTH)
        optimizer = asynchronous([z], False, 0.1, lr_decay=0, tracking=True)
        descend(z, optimizer, rank, 50)
        if rank == 1:
            z.grad = torch.full_like(z, torch.nan)
            with pytest.raises(FloatingPointError):
                optimizer.step()
        return descend(z, optimizer, rank, 450)

    assert max(error(z, range(3)) for z in run(3, work)) < 0.02


class ReadsItsOwnWay(torch.optim.Optimizer):
    """It keeps the gradient's tensor from the start, writes through ``.data``, and zeroes it itself."""

    def __init__(self, params, lr):
        super().__init__(params, {"lr": lr})
        (self._param,) = params
        self._param.grad = self._gradient = torch.zeros_like(self._param)

    def step(self):
        self._param.data.sub_(self._gradient.data.mul_(self.defaults["lr"]))
        self._gradient.data.zero_()


@pytest.mark.second_stage
def test_tracking_works_however_the_optimizer_reads_its_gradients():
    def work(rank):
        curvature, centre = objective(rank)
        zs = [nn.Parameter(torch.zeros(WIDTH)) for _ in range(4)]
        models = [GossipDataParallel(nn.ParameterList([z]), tracking=True) for z in zs[:3]]
        optimizers = [
            torch.optim.SGD(zs[:1], 0.1, maximize=True),
            torch.optim.SGD(zs[1:2], 0.1, fused=True),
            ReadsItsOwnWay(zs[2:3], 0.1),
            GradientPush.wrap(torch.optim.SGD(zs[3:], 0.1, maximize=True), period="auto", tracking=True),
        ]
        scaler = torch.amp.GradScaler("cpu", 1000.0**rank, growth_interval=10**6)
        for _ in range(450):
            for z, optimizer in zip(zs, optimizers):
                loss = (curvature * (z - centre).square()).sum() / 2
                if optimizer.defaults.get("fused"):
                    scaler.scale(loss).backward()
                    scaler.step(optimizer)
                    scaler.update()
                else:
                    (-loss if optimizer.defaults.get("maximize") else loss).backward()
                    optimizer.step()
                if not isinstance(optimizer, ReadsItsOwnWay):
                    optimizer.zero_grad()
            dist.barrier()
        return [error(z.detach(), range(3)) for z in zs] if models else None

    assert torch.tensor(run(3, work)).max() < 0.05


def test_the_drift_test_weighs_two_neighbours_alike_whatever_their_loss_scales_and_signs():
    slopes = []
    for scale, stepsize in ((1, 0.1), (1024, 0.1), (-8, -0.1)):
        z = torch.zeros(3)
        network = in_memory.Network([[z], [torch.ones(3)]], None, [(0, 1)], tracking=True)
        node, z.grad = network.nodes[0], scale * torch.tensor([1.0, 2, 3])
        network.step()
        with node.driver.correcting({z: stepsize}, abs(scale), False):
            z.grad.zero_()
        node.step()
        slopes.append(node.gossip.tracker.detector.slopes[1])
    assert slopes == [6, 6, 6]


def _graph(name):
    return {
        "a pair": [(0, 1)],
        "a ring": [(i, (i + 1) % 4) for i in range(4)],
        "a star": [(0, i) for i in range(1, 5)],
        "a kite": in_memory.KITE,
        "a cube": [(i, i ^ bit) for i in range(8) for bit in (1, 2, 4) if i < i ^ bit],
        "three and three": [(i, j) if (i + j) % 2 else (j, i) for i in range(3) for j in range(3, 6)],
        "exponential": [(i, (i + hop) % 10) for i in range(10) for hop in (1, 2, 4)],
    }[name]


def _descend_in_memory(edges, lr, tracking, every, steps):
    """Momentum SGD on the quadratics, with exchanges ``every`` so many steps. Also return the sum of all updates."""
    size = 1 + max(map(max, edges))
    zs = [torch.zeros(WIDTH) for _ in range(size)]
    network, moved = in_memory.Network([[z] for z in zs], 2, edges, tracking=tracking), torch.zeros(WIDTH).double()
    momenta, objectives = torch.zeros(size, WIDTH), [*map(objective, range(size))]
    for step in range(steps):
        for node, z, momentum, (curvature, centre) in zip(network.nodes, zs, momenta, objectives):
            z.grad = curvature * (z - centre)
            with node.driver.correcting({z: lr}, None, False):
                z -= lr * momentum.mul_(0.9).add_(z.grad)
            moved -= lr * momentum
            node.step(exchanges=step % every == 0)
            network.wait_for_workers()
    return network, moved


@pytest.mark.parametrize(
    "every", [pytest.param(1, marks=pytest.mark.second_stage), pytest.param(12, marks=pytest.mark.slow)]
)
@pytest.mark.parametrize("graph", ["a pair", "a ring", "a star", "a kite", "a cube", "exponential"])
def test_tracking_is_stable_wherever_plain_gossip_is(graph, every):
    for lr in (0.003, 0.03, 0.3):
        plain, tracked = (
            max(error(z, range(len(network.nodes))) for z in network.values())
            for tracking in (False, True)
            for network, _ in [_descend_in_memory(_graph(graph), lr, tracking, every, 250 if every == 1 else 700)]
        )
        assert plain > 100 or tracked < 3 * plain, lr


@pytest.mark.second_stage
def test_tracking_converges_on_a_bipartite_graph_at_a_high_lr():
    network, _ = _descend_in_memory(_graph("three and three"), 0.6, True, 1, 900)
    assert max(error(z, range(6)) for z in network.values()) < 0.1


def test_the_offset_is_used_only_on_fast_links_and_leaves_the_sum_as_it_was():
    for every in (1, 8):
        network, moved = _descend_in_memory(in_memory.KITE, 0.01, True, every, 80 * every)
        assert all(node.gossip.tracker.generation for node in network.nodes)
        assert any(node.parameters.offset for node in network.nodes) == (every == 1)
        network.settle()
        assert_same(network.values().sum(0), moved, 1e-3)


def test_the_end_of_job_steps_takes_the_offset_back():
    def work(rank):
        z = torch.zeros(WIDTH)
        optimizer = asynchronous([z], False, 0.01, lr_decay=0, topology=KITE, tracking=True)
        trained = descend(z, optimizer, rank, 120, 0.01)
        optimizer.synchronize()
        return trained, z

    trained, synchronized = zip(*run(4, work))
    assert_same(synchronized[0], torch.stack(trained).mean(0), 1e-5)


@pytest.mark.parametrize(("differing", "exchanges"), [(range(6), 20), ([0], 6 * 19 + 1), ([], None)])
def test_drift_is_found_after_twenty_signs_from_one_link_or_from_all_together(differing, exchanges):
    detector, found_at = DriftDetector(), None
    for count in range(1, 200):
        link = Mock(connection=Mock(node_id=(node_id := (count - 1) % 6)), sender=Mock(slope=0.0))
        detector.note_slopes([link], [0.5], [torch.tensor([1.0 if node_id in differing else -1.0])])
        found_at = found_at or (count if detector.has_found_drift else None)
    assert found_at == exchanges


@pytest.mark.parametrize("devices", [(), (0, 2)])
@pytest.mark.one_case_first
def test_the_drift_estimates_of_16_bit_parameters_still_add_up_to_zero(devices):
    zs = [torch.zeros(WIDTH, dtype=dtype) for dtype in (torch.bfloat16, torch.float32, torch.bfloat16, torch.float16)]
    network = in_memory.Network([[z] for z in zs], 2, tracking=True, devices=devices)
    for _ in range(200):
        for node, z in zip(network.nodes, zs):
            curvature, centre = objective(node.node_id)
            z.grad = gradient = (curvature * (z - centre)).to(z.dtype)
            before = gradient.clone()
            with node.driver.correcting({z: 0.1}, None, True):
                z -= 0.1 * z.grad
            assert z.grad is gradient and torch.equal(gradient, before)
            node.step()
            network.wait_for_workers()
    network.settle()
    estimates = torch.stack([node.parameters.drift._tensors.read([Segment(0, 0, WIDTH)])[0] for node in network.nodes])
    assert estimates.sum(0).abs().max() < 1e-4 * estimates.abs().max()
    assert max(error(z.float(), range(4)) for z in zs) < 0.2  # The local steps are rounded to 16 bits.
