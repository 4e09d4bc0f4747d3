"""What cannot work is refused with its reason."""

import pytest
import torch
import torch.distributed as dist
from problem import make_model, train
from ranks import run
from torch.optim import SGD

from torch_gradpush import GradientPush, GradientPushState, Simulated
from torch_gradpush.synchronous import engine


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
