"""Set-ups that would mix what does not belong together are right, or are refused at the start."""

import pytest
import torch
from churn import Fleet
from problem import assert_equal_everywhere, assert_same, flat, make_model, train
from ranks import run
from torch import nn

from torch_gradpush import Elastic, GradientPush, Simulated


def heads(order):
    return nn.ModuleDict({name: nn.Linear(2, 1) for name in order})


@pytest.mark.parametrize("period", [1, "auto"])
@pytest.mark.parametrize("start", ["connect", "step"])
def test_layers_in_another_order_are_refused_before_anything_is_copied(start, period):
    def work(rank):
        torch.manual_seed(rank)
        model = heads("bac" if rank == 2 else "abc")
        before, optimizer = flat(model), GradientPush(model.parameters(), 0.1, period=period)
        with pytest.raises(ValueError, match=r"rank 2 .*another order, with 'b.weight' where rank 0 has 'a.weight'"):
            optimizer.connect(model) if start == "connect" else optimizer.step()
        assert_same(flat(model), before, 0)

        # It is the optimizer's order that counts, and a wrapper around one rank's model changes nothing.
        optimizer = GradientPush([param for name in "abc" for param in model[name].parameters()], 0.1, period=period)
        optimizer.connect(nn.Sequential(model) if rank == 1 else model)
        assert_equal_everywhere(model["a"])

    run(3, work)


def test_a_newcomer_with_its_layers_in_another_order_is_refused(tmp_path):
    def host(order, url):
        def work(log):
            optimizer = GradientPush((model := heads(order)).parameters(), 0.1, backend=Elastic(url), timeout=10)
            log(joined=optimizer.connect(model))
            while True:
                optimizer.step()

        return work

    with Fleet(tmp_path) as fleet:
        first = fleet.start(host("ab", url := f"file://{tmp_path}/store"))
        fleet.until(lambda: first.entries("joined"))
        second = fleet.start(host("ba", url))
        fleet.until(lambda: second.last("error"))
        assert "order is b.weight on this rank but a.weight" in second.last("error")


@pytest.mark.parametrize("kind", ["frozen layer", "buffer"])
def test_different_fixed_tensors_are_refused_until_connect_copies_them(kind):
    def work(rank):
        model = make_model(seed=rank)
        if kind == "buffer":
            model.register_buffer("projection", torch.randn(3))
        optimizer = GradientPush(model[2 if kind == "frozen layer" else slice(None)].parameters(), 0.1)
        model[0].requires_grad_(kind == "buffer")
        for _ in range(2):
            with pytest.raises(ValueError, match=r"different values of .*(0.weight|projection).*connect\(model\)"):
                train(model, optimizer, rank, 1)
        optimizer.connect(model)
        train(model, optimizer, rank, 2)
        optimizer.synchronize()
        assert_equal_everywhere(model)

    run(3, work)


@pytest.mark.parametrize("wrapped", [False, True])
@pytest.mark.parametrize("connects", [False, True])
def test_an_ignored_head_takes_plain_steps_on_its_own_rank(connects, wrapped):
    def work(rank):
        model = nn.ParameterDict({"shared": torch.zeros(1), "own": torch.ones(1 + rank)})
        model._ddp_params_and_buffers_to_ignore = ["own"]
        optimizer = GradientPush(model.parameters(), 0.1, 0.5, lr_decay=0)
        if wrapped:
            optimizer = GradientPush.wrap(torch.optim.SGD(model.parameters(), 0.1, weight_decay=0.5))
        if connects:
            optimizer.connect(model)
        alone = torch.ones(1 + rank)
        plain = torch.optim.SGD([alone], 0.1, weight_decay=0.5)
        for _ in range(5):
            for param in (*model.parameters(), alone):
                param.grad = param.detach() - 3 * rank
            optimizer.step()
            plain.step()
        optimizer.synchronize(model)
        assert_same(model["own"].detach(), alone, 1e-6)
        assert_equal_everywhere(nn.ParameterList([model["shared"]]))
        with pytest.raises(ValueError, match="nothing to gossip"):
            GradientPush([model["own"]], 0.1).step()

    run(3, work)


@pytest.mark.parametrize(
    "make", [lambda: nn.Linear(5, 3), lambda: nn.Sequential(nn.Conv1d(2, 3, 1), nn.BatchNorm1d(3))]
)
def test_a_simulation_refuses_a_layer_whose_rows_only_happen_to_be_as_many_as_its_nodes(make):
    model = make()
    before = flat(model)
    with pytest.raises(ValueError, match=r"is a single layer.*stack_module_state"):
        GradientPush(model.parameters(), 0.1, backend=Simulated(3)).step()
    assert_same(flat(model), before, 0)
    for param in model.parameters():
        param.data = torch.stack([param.data + node for node in range(3)])
    GradientPush(model.parameters(), 0.1, backend=Simulated(3)).step()
    assert all(torch.equal(param[0], param[2]) for param in model.parameters())
