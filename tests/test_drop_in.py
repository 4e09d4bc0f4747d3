"""What existing training loops do, on real ranks."""

import copy
import gc

import pytest
import torch
import torch.distributed as dist
from problem import (
    assert_same,
    batch,
    flat,
    irregular,
    loss_of,
    make_model,
    masses,
    matrix,
    outcome,
    reference,
    stack,
    train,
    with_hook,
)
from ranks import run
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from torch.optim import SGD, lr_scheduler
from torch.utils._python_dispatch import TorchDispatchMode

from torch_gradpush import ConsensusMonitor, GradientPush
from torch_gradpush.backends.buffers import SLICE
from torch_gradpush.topology import Exponential


@pytest.mark.parametrize("kind", ["one-cycle", "plateau", "built-on-base"])
def test_schedulers_steer_a_wrapped_optimizer_even_after_a_load(kind):
    def loop(rank, gossip):
        model = make_model()
        base = SGD(model.parameters(), 0.1, momentum=0.9)
        scheduler = lr_scheduler.StepLR(base, 2, 0.5) if kind == "built-on-base" else None
        optimizer = GradientPush.wrap(base, topology="complete") if gossip else base
        if kind == "one-cycle":
            scheduler = lr_scheduler.OneCycleLR(optimizer, 0.3, total_steps=12)
        elif kind == "plateau":
            scheduler = lr_scheduler.ReduceLROnPlateau(optimizer, patience=1)
        forward = model if gossip else DistributedDataParallel(model)
        for step in range(10):
            train(forward, optimizer, rank, [step])
            scheduler.step(*([1.0] if kind == "plateau" else []))
            if step == 3:
                optimizer.load_state_dict(copy.deepcopy(optimizer.state_dict()))
        assert optimizer.param_groups is base.param_groups and base.param_groups[0]["lr"] != 0.1
        return flat(model)

    run(2, lambda rank: assert_same(loop(rank, True), loop(rank, False)))


@pytest.mark.parametrize("wrapped", [False, True])
def test_a_group_added_mid_run_starts_from_rank_0_with_its_own_weight(wrapped):
    def work(rank):
        old, new = torch.zeros(2, dtype=torch.float64), torch.full((3,), rank + 1.0)
        options = {"topology": irregular(3), "delay": 1}
        optimizer = GradientPush.wrap(SGD([old], 1), **options) if wrapped else GradientPush([old], 1, **options)
        for step in range(7):
            if step == 2:
                optimizer.load_state_dict(optimizer.state_dict())
                optimizer.add_param_group({"params": [new], "lr": 0.5})
            old.grad, new.grad = torch.ones_like(old), torch.ones_like(new)
            optimizer.step()
        return [*masses(optimizer, old)[:2], *masses(optimizer, new, 1)[:2]]

    totals = [float(sum(parts).mean()) for parts in zip(*run(3, work))]
    assert totals == pytest.approx([-21, 3, 3 - 7.5, 3], abs=1e-5)


def test_a_deep_copy_gossips_on_its_own():
    def work(rank):
        model = make_model()
        optimizer = GradientPush(
            model.parameters(), 0.05, topology=irregular(3), delay=1, process_group=dist.group.WORLD
        )
        train(model, optimizer, rank, 4)
        twin_model, twin = copy.deepcopy((model, optimizer))
        for step in range(4, 8):
            assert torch.equal(train(model, optimizer, rank, [step]), train(twin_model, twin, rank, [step]))

    run(3, work)


@pytest.mark.parametrize("wrapped", [False, True])
def test_an_overflow_on_one_rank_skips_its_descent_and_still_gossips(wrapped):
    def loop(rank, scaled, hook, unscale=False):
        model = make_model()
        options = {"topology": irregular(3)}
        optimizer = GradientPush(model.parameters(), 0.05, 0.1, **options)
        if wrapped:
            optimizer = GradientPush.wrap(torch.optim.Adam(model.parameters(), fused=True), **options)
        forward = with_hook(model, optimizer) if hook else model
        scaler = torch.amp.GradScaler("cpu", enabled=scaled)
        for step in range(7):
            optimizer.zero_grad()
            overflow = rank == 1 and step in (0, 3)
            if scaled or not overflow:
                scaler.scale(loss_of(forward, rank, step) * (float("inf") if overflow else 1)).backward()
            if unscale:
                scaler.unscale_(optimizer)
            scaler.step(optimizer)
            scaler.update()
        assert not scaled or scaler.get_scale() == (2**14 if rank == 1 else 2**16)
        return flat(model)

    def work(rank):
        expected = loop(rank, scaled=False, hook=False)
        for hook, unscale in ((False, False), (True, False), (True, True)):
            assert_same(loop(rank, True, hook, unscale), expected)

    run(3, work)


def odd_parameters(seed):
    torch.manual_seed(seed)
    tensors = {
        "scalar": torch.randn(()),
        "empty": torch.randn(0, 3),
        "transposed": torch.randn(3, 4).T,
        "strided": torch.randn(4, 6)[:, ::2],
        "channels_last": torch.randn(2, 3, 2, 2).contiguous(memory_format=torch.channels_last),
        "bf16": torch.randn(5).bfloat16(),
        "fp16": torch.randn(3).half(),
        "fp64": torch.randn(2).double(),
        "complex": torch.randn(3, dtype=torch.complex64),
        "sparse": torch.randn(4, 2),
        "unused_on_rank_1": torch.randn(2),
        "empty_alone": torch.randn(0, dtype=torch.complex128),
    }
    return {name: nn.Parameter(tensor) for name, tensor in tensors.items()}


@pytest.mark.parametrize("wrapped", [False, True])
def test_odd_parameters_follow_the_dense_rule(wrapped):
    def work(rank):
        params, gradients = odd_parameters(0), odd_parameters(rank + 1)
        strides = [param.stride() for param in params.values()]
        options = {"topology": irregular(3)}
        optimizer = GradientPush(params.items(), 0.25, **options)
        if wrapped:
            optimizer = GradientPush.wrap(SGD(params.items(), 0.25), **options)
        for step in range(6):
            for name, param in params.items():
                gradient = gradients[name].detach().clone()
                param.grad = gradient.to_sparse(1) if name == "sparse" else gradient
            if rank == 1:
                params["unused_on_rank_1"].grad = None
            optimizer.step()
            if step == 2:
                optimizer.load_state_dict(optimizer.state_dict())
        assert strides == [param.stride() for param in params.values()]
        result = copy.deepcopy(params)
        optimizer.synchronize()
        assert optimizer.consensus_gap() < 1e-6
        return result

    results = run(3, work)
    for name, start in odd_parameters(0).items():
        g = torch.stack([odd_parameters(rank + 1)[name].detach().flatten() for rank in range(3)]).to(torch.complex128)
        g[1] *= name != "unused_on_rank_1"
        x, y = start.detach().flatten().to(g).repeat(3, 1), g.new_ones(3, 1)
        for step in range(6):
            a = matrix(irregular(3), step, 3).to(g)
            x, y = a @ (x - 0.25 * g), a @ y
        actual = torch.stack([result[name].detach().flatten() for result in results]).to(g)
        assert_same(actual, x / y, {"bf16": 0.06, "fp16": 0.01}.get(name, 1e-5))


def test_frozen_parameters_stay_put_and_tied_ones_count_once():
    def loop(rank, gossip):
        model = make_model()
        model.append(nn.Linear(2, 2).double()).append(nn.Linear(2, 2).double())
        model[4].weight = model[3].weight
        frozen = model[0].weight.requires_grad_(False).clone()
        optimizer = GradientPush(model.parameters(), 0.1, 0.1, lr_decay=0, topology="complete")
        if not gossip:
            optimizer = SGD(model.parameters(), 0.1, weight_decay=0.1)
        train(model if gossip else DistributedDataParallel(model), optimizer, rank, 4)
        assert torch.equal(model[0].weight, frozen)
        model[0].weight.requires_grad_(True)
        return train(model if gossip else DistributedDataParallel(model), optimizer, rank, range(4, 8))

    run(3, lambda rank: assert_same(loop(rank, True), loop(rank, False)))


def test_a_model_may_be_cast_after_the_optimizer_was_built_and_mid_run():
    options = {"lr": 0.05, "topology": irregular(3), "delay": 1}

    def work(rank):
        model = make_model().half()
        optimizer = GradientPush(model.parameters(), **options)
        optimizer.state_dict()
        model.double().load_state_dict(make_model().state_dict())
        train(model, optimizer, rank, 4)
        model.float()
        optimizer.consensus_gap()
        model.double()
        train(model, optimizer, rank, range(4, 9))
        return outcome(model, optimizer)

    assert_same(stack(run(3, work)), reference(3, 9, **options), 1e-6)


def test_synchronize_gives_one_model_with_the_mean_batch_norm_statistics():
    def work(rank):
        model = make_model().append(nn.BatchNorm1d(2).double())
        optimizer = GradientPush(model.parameters(), 0.05, topology="ring", delay=2)
        for step in range(6):
            train(model, optimizer, rank, [step])
            dist.all_reduce(torch.ones(3))  # the user's own collective, with shares in flight
            if rank == 0:
                with torch.inference_mode(), optimizer.averaged():
                    model.eval()(batch(0, 0)[0])
                model.train()
                optimizer.state_dict()
        before = model[3].running_mean.clone()
        optimizer.synchronize(model)
        return before, model.state_dict()

    befores, states = zip(*run(3, work))
    assert_same(states[1], states[0], 0)
    assert_same(states[2]["3.running_mean"], torch.stack(befores).mean(0))
    assert states[0]["3.num_batches_tracked"] == 6


@pytest.mark.parametrize(
    "options", [{}, {"delay": 3}, {"period": 2, "topology": "ring"}, {"tracking": True}, {"hook": True}], ids=str
)
def test_join_lets_ranks_take_different_numbers_of_steps(options, tmp_path):
    options = {"topology": irregular(5), **options}
    hook = options.pop("hook", False)
    counts = [[3, 9, 2, 17, 5], [4, 0, 0, 1, 2]]

    def work(rank):
        model = make_model()
        optimizer = GradientPush(model.parameters(), 0.01, timeout=20, **options)
        forward = with_hook(model, optimizer) if hook else model
        ConsensusMonitor(optimizer, tmp_path, every=7)
        for epoch in counts:
            with optimizer.join():
                for step in range(epoch[rank]):
                    optimizer.zero_grad()
                    (0 * loss_of(forward, rank, step) + model[2].bias.sum()).backward()
                    optimizer.step()
        steps = optimizer._node.steps
        optimizer.synchronize()
        return steps, (model[2].bias - make_model()[2].bias).detach()

    steps, moves = zip(*run(5, work))
    assert len(set(steps)) == 1
    if not options.get("tracking"):  # every batch moved the sum of x by lr, and no relay step did
        assert_same(moves[0], torch.full_like(moves[0], -0.01 * sum(map(sum, counts)) / 5))


def test_join_adds_no_collective_to_a_step():
    def work(rank):
        model = make_model()
        optimizer = GradientPush(model.parameters(), 0.01)
        train(model, optimizer, rank, 1)
        optimizer._node.backend._collectives = None
        with optimizer.join():
            train(model, optimizer, rank, 3 * rank)
        return optimizer._node.steps

    assert run(4, work) == [1 + 9 + 3] * 4


def test_two_optimizers_in_one_process():
    def work(rank):
        models = make_model(), make_model()
        optimizers = [GradientPush(model.parameters(), lr, delay=1) for model, lr in zip(models, (0.1, 0.01))]
        for step in range(6):
            for model, optimizer in zip(models, optimizers):
                train(model, optimizer, rank, [step])
        return [outcome(*pair) for pair in zip(models, optimizers)]

    for lr, results in zip((0.1, 0.01), zip(*run(3, work))):
        assert_same(stack(results), reference(3, 6, Exponential(), lr, delay=1))


def test_disjoint_subgroups_one_of_them_without_rank_0():
    def work(rank):
        members = [[0, 2], [1, 3, 4]]
        group = [dist.new_group(ranks) for ranks in members][rank in members[1]]
        model = make_model()
        optimizer = GradientPush(model.parameters(), 0.05, topology=irregular(group.size()), process_group=group)
        train(model, optimizer, group.rank(), 8)
        assert optimizer.consensus_gap() > 0
        return outcome(model, optimizer)

    results = run(5, work)
    assert_same(stack([results[0], results[2]]), reference(2, 8, irregular(2), 0.05))
    assert_same(stack([results[1], *results[3:]]), reference(3, 8, irregular(3), 0.05))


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


class LargeResults(TorchDispatchMode):
    """Records where every operation's result of over 64 KB is stored."""

    def __init__(self):
        super().__init__()
        self.addresses = set()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        if torch.is_tensor(result) and result.nbytes > 1 << 16:
            self.addresses.add(result.untyped_storage().data_ptr())
        return result


@pytest.mark.parametrize(
    ("options", "copies"), [({}, 2), ({"topology": "complete"}, 3), ({"delay": 1, "wire_dtype": torch.bfloat16}, 2)]
)
def test_memory_is_a_few_reused_copies(options, copies):
    size = 1 << 20

    def work(rank):
        param = torch.zeros(size)
        param.grad = torch.ones(size)
        optimizer = GradientPush([param], 0.1, 0.1, average=False, **options)
        for _ in range(3):
            optimizer.step()
        held = [item for item in gc.get_objects() if type(item) is torch.Tensor and item.nbytes >= size]
        storages = {item.untyped_storage().data_ptr(): item.untyped_storage().nbytes() for item in held}
        with LargeResults() as seen:
            optimizer.step()
        assert seen.addresses and seen.addresses <= storages.keys()
        scratch = 4 * SLICE * ("wire_dtype" in options)
        assert (sum(storages.values()) - scratch) / param.nbytes - 2 == pytest.approx(copies, abs=0.01)

    run(5, work)
