"""The torch.optim contract, in one process."""

import copy
import io
import pickle

import pytest
import torch
from problem import assert_same, flat, loss_of, make_model, outcome, train
from torch.optim import SGD, Adam, AdamW, lr_scheduler

from torch_gradpush import GradientPush, Simulated

BASES = {
    "momentum": lambda params: SGD(params, 0.05, momentum=0.9, weight_decay=0.01),
    "fused-sgd": lambda params: SGD(params, 0.05, momentum=0.9, fused=True),
    "adam": lambda params: Adam(params, 0.01),
    "foreach-adamw": lambda params: AdamW(params, 0.01, foreach=True),
    "fused-adamw": lambda params: AdamW(params, 0.01, fused=True),
    "adagrad": lambda params: torch.optim.Adagrad(params, 0.1),
}


def through_a_file(state):
    file = io.BytesIO()
    torch.save(state, file)
    file.seek(0)
    return torch.load(file, weights_only=True)


@pytest.mark.parametrize("name", BASES)
def test_alone_a_wrapped_optimizer_equals_its_base_even_across_a_load(name):
    ours, theirs = make_model(), make_model()
    optimizer = GradientPush.wrap(BASES[name](ours.parameters()))
    optimizer.load_state_dict(optimizer.state_dict())
    train(ours, optimizer, 0, 5)
    resumed = GradientPush.wrap(BASES[name](ours.parameters()))
    resumed.load_state_dict(through_a_file(optimizer.state_dict()))
    assert torch.equal(train(ours, resumed, 0, range(5, 10)), train(theirs, BASES[name](theirs.parameters()), 0, 10))


def test_a_wrapper_takes_over_from_its_base_state():
    ours, theirs = make_model(), make_model()
    base = Adam(ours.parameters())
    train(ours, base, 0, 3)
    optimizer = GradientPush.wrap(Adam(ours.parameters()))
    optimizer.load_state_dict(base.state_dict())
    assert torch.equal(train(ours, optimizer, 0, range(3, 6)), train(theirs, Adam(theirs.parameters()), 0, 6))


@pytest.mark.parametrize("wrapped", [False, True])
@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda pair: pickle.loads(pickle.dumps(pair))])
def test_a_copy_goes_on_by_itself(wrapped, duplicate):
    model = make_model()
    optimizer = GradientPush(model.parameters(), 0.1, 0.1)
    if wrapped:
        optimizer = GradientPush.wrap(Adam(model.parameters()), average=True)
    train(model, optimizer, 0, 3)
    twin_model, twin = duplicate((model, optimizer))
    train(model, optimizer, 0, 3)
    train(twin_model, twin, 0, 3)
    assert_same(outcome(twin_model, twin), outcome(model, optimizer), 0)


def test_closure_and_hooks_each_run_once():
    model, calls = make_model(), []
    optimizer = GradientPush.wrap(SGD(model.parameters(), 0.1))
    for name in (
        "step_pre",
        "step_post",
        "state_dict_pre",
        "state_dict_post",
        "load_state_dict_pre",
        "load_state_dict_post",
    ):
        getattr(optimizer, f"register_{name}_hook")(lambda *_, name=name: calls.append(name))

    def closure():
        calls.append("closure")
        loss = loss_of(model, 0, 0)
        loss.backward()
        return loss

    optimizer.load_state_dict(optimizer.state_dict())
    with torch.no_grad():
        assert optimizer.step(closure) == loss_of(make_model(), 0, 0)
    assert calls[:4] == ["state_dict_pre", "state_dict_post", "load_state_dict_pre", "load_state_dict_post"]
    assert calls[4:] == ["step_pre", "closure", "step_post"]


def test_a_scheduler_sets_the_base_value_of_the_decaying_step():
    z = torch.zeros((), dtype=torch.float64)
    optimizer = GradientPush([z], lr=1.0, lr_decay=1)
    scheduler = lr_scheduler.ExponentialLR(optimizer, 0.5)
    for _ in range(3):
        z.grad = torch.ones_like(z)
        optimizer.step()
        scheduler.step()
    assert float(z) == pytest.approx(-(1 + 0.5 / 2 + 0.25 / 3))


def test_averaged_puts_the_parameters_back_and_refuses_a_step():
    model = make_model()
    optimizer = GradientPush(model.parameters(), 0.1)
    with optimizer.averaged():
        assert torch.equal(flat(model), flat(make_model()))
    z = train(model, optimizer, 0, 3)
    with pytest.raises(RuntimeError, match="inside averaged"), optimizer.averaged():
        with optimizer.averaged():
            assert not torch.equal(flat(model), z)
        optimizer.step()
    assert torch.equal(flat(model), z)
    with pytest.raises(RuntimeError, match="average=True"), GradientPush.wrap(SGD([z])).averaged():
        pass


def test_a_scaler_s_sparse_gradients_are_unscaled():
    table = torch.nn.Embedding.from_pretrained(torch.zeros(3, 1), freeze=False, sparse=True)
    optimizer, scaler = GradientPush(table.parameters(), 0.5), torch.amp.GradScaler("cpu")
    scaler.scale(table(torch.tensor([2, 0, 2])).sum()).backward()
    scaler.step(optimizer)
    assert table.weight.flatten().tolist() == [-0.5, 0, -1]


def test_bfloat16_keeps_small_updates_and_the_average():
    z = torch.ones(3, dtype=torch.bfloat16)
    optimizer = GradientPush([z], lr=1e-4)
    for step in range(1000):
        z.grad = torch.ones_like(z)
        optimizer.step()
        if step == 500:
            optimizer.load_state_dict(through_a_file(optimizer.state_dict()))
    assert_same(z.float(), torch.full((3,), 0.9), 4e-3)
    with optimizer.averaged():
        assert_same(z.float(), torch.full((3,), 1 - 0.2 / 3), 4e-3)
    z[0] = 0  # the user's write wins over the float32 copy
    z.grad = None
    optimizer.step()
    assert z[0] == 0
    with pytest.warns(UserWarning, match="rounds small ones away"):
        GradientPush.wrap(SGD([z])).step()


def test_float16_on_the_wire_survives_a_large_weight_and_names_a_large_value():
    z = torch.full((300, 2), 6e4)
    optimizer = GradientPush([z], 0, topology="alternating-stars", wire_dtype=torch.float16, backend=Simulated(300))
    for _ in range(4):
        optimizer.step()
    assert optimizer.push_sum_weight(z).max() > 50
    assert_same(z, torch.full_like(z, 6e4), 2)
    z[7] = 7e4
    with pytest.raises(FloatingPointError, match=r"node 7 .* more than torch.float16"):
        optimizer.step()


def test_a_state_that_does_not_fit_changes_nothing():
    model = make_model()
    optimizer = GradientPush(model.parameters(), 0.1)
    train(model, optimizer, 0, 2)
    before, newer = outcome(model, optimizer), optimizer.state_dict()
    newer["param_groups"][0]["gradient_push"]["format"] = 99
    for state, message in [
        (newer, "format 99.*upgrade"),
        (SGD(model.parameters()).state_dict(), "another optimizer's"),
        (GradientPush([torch.zeros(2) for _ in range(4)], 9.0).state_dict(), "another model's"),
        (GradientPush([torch.zeros(2)], 9.0).state_dict(), r"groups of \[1\]"),
        (GradientPush(model.parameters(), 9.0, tracking=True).state_dict(), "tracking=True"),
        (model.state_dict(), "not an optimizer's"),
    ]:
        with pytest.raises(ValueError, match=message):
            optimizer.load_state_dict(state)
    assert_same(outcome(model, optimizer), before, 0)
    assert optimizer.param_groups[0]["lr"] == 0.1
