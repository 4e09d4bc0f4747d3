"""What cannot work is refused with its reason."""

from decimal import Decimal
from fractions import Fraction

import numpy as np
import pytest
import torch
import torch.distributed as dist
from problem import assert_same, make_model, train
from ranks import run
from torch.optim import SGD

from torch_gradpush import GradientPush, GradientPushState, Simulated
from torch_gradpush.synchronous import engine
from torch_gradpush.topology import Exponential, Lossy


def test_sharded_parameters_are_refused():
    def work(rank):
        from torch.distributed.device_mesh import init_device_mesh
        from torch.distributed.fsdp import fully_shard
        from torch.distributed.optim import ZeroRedundancyOptimizer

        sharded = fully_shard(make_model(), mesh=init_device_mesh("cpu", (2,)))
        with pytest.raises(ValueError, match="whole replica"):
            GradientPush(sharded.parameters(), 0.1)
        with pytest.raises(ValueError, match="whole replica"):
            GradientPush.wrap(SGD(sharded.parameters()))
        with pytest.raises(ValueError, match="own communication"):
            GradientPush.wrap(ZeroRedundancyOptimizer(make_model().parameters(), SGD, lr=0.1))

    run(2, work)


def test_what_cannot_outlive_a_death_is_refused():
    def work(rank):
        optimizer = GradientPush([torch.zeros(1)], 0.1, on_peer_failure="continue")
        with pytest.raises(ValueError, match="local_group cannot be combined"):
            GradientPushState(optimizer, dist.group.WORLD)
        with pytest.raises(ValueError, match=r"join\(\) cannot be combined"), optimizer.join():
            pass
        engine.uses_nccl = lambda group, device: True
        with pytest.raises(ValueError, match="needs gloo"):
            optimizer.step()

    run(2, work)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lr": -1}, "lr must"),
        ({"lr": float("nan")}, "lr must"),
        ({"lr": "0.1"}, "lr must"),
        ({"weight_decay": -1}, "weight_decay must"),
        ({"lr_decay": float("inf")}, "lr_decay must"),
        ({"strong_convexity": -1}, "strong_convexity must"),
        ({"delay": 1.5}, "delay must"),
        ({"period": 0}, "period must"),
        ({"timeout": 0}, "timeout must"),
        ({"tracking": "no"}, "tracking must"),
        ({"wire_dtype": torch.int8}, "wire_dtype must"),
        ({"on_peer_failure": "ignore"}, "on_peer_failure must"),
        ({"backend": "gloo"}, "init_process_group"),
        ({"process_group": -100}, "belongs to"),
        ({"backend": Simulated(4)}, r"leading dimension of 4, but one has shape \(3,\)"),
        ({"backend": Simulated(3), "on_peer_failure": "continue"}, "Lossy"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        GradientPush([torch.zeros(3)], **{"lr": 0.1} | options)


def test_a_refused_group_leaves_the_optimizer_usable():
    model = make_model()
    optimizer = GradientPush(model.parameters(), 0.1, 0.1)
    train(model, optimizer, 0, 1)
    for group in ({"params": [torch.zeros(1)], "lr": -1}, {"params": [torch.zeros(1, dtype=torch.int64)]}):
        with pytest.raises(ValueError):
            optimizer.add_param_group(group)
    twin = make_model()
    assert torch.equal(train(model, optimizer, 0, [1]), train(twin, GradientPush(twin.parameters(), 0.1, 0.1), 0, 2))


def test_what_cannot_be_wrapped_is_refused():
    params = [torch.zeros(1)]
    for base, options, message in [
        (torch.optim.LBFGS(params), {}, "evaluates the loss again"),
        (GradientPush(params, 0.1), {}, "own communication"),
        (SGD(params, differentiable=True), {}, "differentiable"),
        (SGD(params), {"tracking": True}, "cannot be combined with wrap"),
        (SGD(params), {"lr_decay": 1}, "no lr_decay"),
    ]:
        with pytest.raises(ValueError, match=message):
            GradientPush.wrap(base, **options)
    with pytest.raises(TypeError, match="instance"):
        GradientPush.wrap(SGD)


def test_it_never_trains_alone_in_silence(monkeypatch):
    monkeypatch.setenv("WORLD_SIZE", "2")
    optimizer = GradientPush([torch.zeros(1)], 0.1)
    with pytest.raises(RuntimeError, match="init_process_group"):
        optimizer.step()


def test_continue_is_refused_under_one_torchrun_agent(monkeypatch):
    monkeypatch.setenv("TORCHELASTIC_RUN_ID", "job")
    monkeypatch.setenv("LOCAL_WORLD_SIZE", "2")
    with pytest.raises(ValueError, match="stops all its workers"):
        GradientPush([torch.zeros(1)], 0.1, on_peer_failure="continue")


def test_a_simulation_that_cannot_fit_is_refused_before_it_allocates():
    with pytest.raises(MemoryError, match="fewer nodes"):
        Simulated(10**12)
    with pytest.raises(MemoryError, match="sparser topology"):
        GradientPush([torch.zeros(10**6)], 0.1, topology="complete", backend=Simulated(10**6))
    with pytest.raises(MemoryError, match="smaller model"):
        GradientPush([torch.zeros(1).expand(1000, 10**10)], 0.1, backend=Simulated(1000))


@pytest.mark.parametrize(
    "option", [{"momentum": 0.9}, {"maximize": True}, {"betas": (0.9, 0.99)}, {"topology": "ring"}, {"delay": 1}]
)
def test_a_group_s_option_that_would_be_ignored_is_refused_whenever_it_is_set(option):
    message = f"has {next(iter(option))}=.*no effect"
    with pytest.raises(ValueError, match=message):
        GradientPush([{"params": [torch.zeros(1)], **option}], 0.1)
    optimizer = GradientPush([torch.zeros(1)], 0.1)
    optimizer.param_groups[0].update(option)
    with pytest.raises(ValueError, match=message):
        optimizer.step()


def test_a_wrapper_s_groups_may_hold_only_what_the_base_understands():
    def groups(**options):
        return [{"params": [torch.zeros(1)], **options}]

    for options in ({"wire_bits": 2}, {"lr_decay": 0.1}, {"strong_convexity": 1}):
        with pytest.raises(ValueError, match="no effect"):
            GradientPush.wrap(SGD(groups(**options)))
    assert GradientPush.wrap(torch.optim.Adagrad(groups(lr_decay=0.1))).param_groups[0]["lr_decay"] == 0.1
    with pytest.raises(TypeError, match=r"there is no option wirebits\. The options are .*wire_bits"):
        GradientPush.wrap(SGD(groups()), wirebits=2)


def test_plain_sgd_s_groups_and_the_user_s_own_keys_are_taken():
    model, twin = make_model(), make_model()
    groups = SGD([{"params": model.parameters(), "name": "all"}], 0.1, foreach=True).param_groups
    assert_same(train(model, GradientPush(groups, 1), 0, 3), train(twin, SGD(twin.parameters(), 0.1), 0, 3))


def test_stored_groups_with_an_ignored_option_go_on_without_it():
    model = make_model()
    optimizer = GradientPush(model.parameters(), 0.1)
    state = optimizer.__getstate__()
    state["_groups"][0]["momentum"] = state["_state"]["param_groups"][0]["momentum"] = 0.9
    (restored := GradientPush.__new__(GradientPush)).__setstate__(state)
    twin = make_model()
    assert_same(train(model, restored, 0, 3), train(twin, SGD(twin.parameters(), 0.1), 0, 3))


@pytest.mark.parametrize("kind", [np.int64, np.float32, np.array, torch.tensor, float, Fraction, Decimal])
def test_any_ordinary_number_is_taken(kind):
    def result(number):
        z = torch.linspace(0, 1, 512).view(4, 128).clone()
        options = {"period": number(2), "delay": number(1), "timeout": number(9), "wire_bits": number(4)}
        options |= {"topology": Lossy(Exponential(number(2)), number(0)), "average": np.True_}
        optimizer = GradientPush([z], number(1), number(1), lr_decay=number(2), backend=Simulated(number(4)), **options)
        for _ in optimizer.job_steps(number(6), number(2)):
            z.grad = z - torch.arange(4.0)[:, None]
            optimizer.step()
        return z

    assert_same(result(kind), result(int), 0)
