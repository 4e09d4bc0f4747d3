"""Parameters of every kind, and the memory that their buffers take."""

import copy
import gc

import pytest
import torch
from problem import assert_same, irregular, make_model, matrix, outcome, reference, stack, train
from ranks import run
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from torch.optim import SGD
from torch.utils._python_dispatch import TorchDispatchMode

from torch_gradpush import GradientPush
from torch_gradpush.backends.buffers import SLICE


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


def test_odd_parameters_keep_their_mean_under_a_delay_a_coded_wire_and_a_resume():
    def work(rank):
        params, gradients = odd_parameters(0), odd_parameters(rank + 1)
        optimizer = GradientPush(params.items(), 0.25, topology=irregular(3), delay=2, wire_bits=4, init_sync=False)
        for name, param in params.items():
            param.grad = gradients[name].detach().clone()
        for _ in range(4):
            optimizer.step()
            optimizer.load_state_dict(optimizer.state_dict())
        optimizer.synchronize()
        return params

    for name, param in run(3, work)[0].items():
        mean = sum(odd_parameters(rank + 1)[name].detach().to(torch.complex128) for rank in range(3)) / 3
        assert_same(
            param.detach().to(mean),
            odd_parameters(0)[name].detach() - mean,
            {"bf16": 0.02, "fp16": 0.003}.get(name, 1e-5),
        )
