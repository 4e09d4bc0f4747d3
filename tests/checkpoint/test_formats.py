"""What earlier releases stored still opens."""

import pickle
from pathlib import Path

import pytest
import torch
from problem import (
    assert_same,
    flat,
    gradients,
    irregular,
    loss_of,
    make_model,
    outcome,
    recorded_warnings,
    reference,
    train,
)
from ranks import run
from saving import build, everything

from torch_gradpush import GossipDataParallel, GradientPush, load_checkpoint
from torch_gradpush.topology import CyclePlusRandom, Lossy

FORMAT_1 = Path(__file__).parent.parent / "fixtures" / "format-1"


@pytest.mark.parametrize("name", ["tracking", "wrapped"])
def test_format_1_still_opens(name):
    """The fixtures are 5 steps of ``build(2, **{name: True})``. They are never written again."""
    assert_opens_whole(FORMAT_1 / name, 2, {name: True})


def test_format_2_still_opens():
    assert_opens_whole(FORMAT_1.with_name("format-2"), 3, {"wire_bits": 2, "wrapped": True})


def test_format_3_still_opens():
    """The fixture's first layer is frozen, and its second was unfrozen after 2 of its 5 steps."""
    assert_opens_whole(FORMAT_1.with_name("format-3"), 3, {"wire_bits": 2, "wrapped": True})


def two_groups_with_a_history(rank, steps, folder=None):
    """The lr is cut after 2 steps and a penalty changes after 3. Only the first rank trains the first layer."""
    model = make_model()
    groups = [{"params": model[0].parameters(), "weight_decay": 0.5}, {"params": model[2].parameters()}]
    optimizer = GradientPush(groups, 0.1, 0.1, topology=irregular(3))
    if folder:
        load_checkpoint(folder, model, optimizer)
    for step in optimizer.job_steps(steps):
        optimizer.param_groups[0].update({3: {"lr": 0.01}, 4: {"weight_decay": 2.0}}.get(step, {}))
        optimizer.zero_grad()
        loss_of(model, rank, step).backward(inputs=[*model[2 if rank else slice(None)].parameters()])
        optimizer.step()
    return model, optimizer


def test_format_4_still_opens():
    """The fixture is 5 steps of ``two_groups_with_a_history``."""

    def work(rank):
        resumed = two_groups_with_a_history(rank, 9, FORMAT_1.with_name("format-4"))
        assert_same(outcome(*resumed), outcome(*two_groups_with_a_history(rank, 9)))

    run(3, work)


def test_groups_that_shared_one_mu_before_format_4_each_go_on_with_their_own():
    def build_optimizer():
        return GradientPush([{"params": [torch.zeros(1)], "weight_decay": decay} for decay in (4, 0)], 1.0)

    optimizer, resumed = build_optimizer(), build_optimizer()
    optimizer.step()
    state = optimizer.state_dict()
    for group in state["param_groups"]:
        kept = ("step", "place", "synchronized", "base", "tracking")
        group["gradient_push"] = {name: group["gradient_push"][name] for name in kept}
        group["gradient_push"] |= {"format": 3, "strong_convexity": 4.0}
    resumed.load_state_dict(state)
    params = [group["params"][0] for group in resumed.param_groups]
    for param in params:
        param.grad = torch.ones(1)
    resumed.step()
    assert [param.item() for param in params] == [-0.5, -1]


ASYNCHRONOUS = FORMAT_1.with_name("format-3-asynchronous")
AUTO = {"wire_bits": 2, "wrapped": True, "period": "auto", "delay": 0}


def test_an_asynchronous_checkpoint_with_unequal_weights_opens_whole_and_keeps_its_consensus_model():
    assert_opens_whole(ASYNCHRONOUS / "checkpoint", 3, AUTO, steps=12)


@pytest.mark.parametrize("name", ["format-2", "format-3"])
def test_a_synchronous_checkpoint_with_rounds_in_flight_keeps_its_consensus_model_when_resumed_asynchronously(name):
    def work(rank):
        model, optimizer = build(3, seed=1, **AUTO)
        load_checkpoint(FORMAT_1.with_name(name), model, optimizer)
        for _ in optimizer.job_steps(9):
            optimizer.step()
        optimizer.synchronize(model)
        return flat(model)

    model, _ = build(1)
    load_checkpoint(FORMAT_1.with_name(name), model)
    assert_same(run(3, work), [flat(model)] * 3)


@pytest.mark.parametrize("form", ["pickle", "state dict", "state dict whose weights do not add up"])
def test_asynchronous_states_from_the_middle_of_a_round_open_whole(form):
    """Each rank stored itself at another step. Weights that add up are merged to z_bar, and others are reset to 1."""

    def work(rank):
        saved = torch.load(ASYNCHRONOUS / "pickles" / f"rank-{rank}.pt", weights_only=True)
        for entry in saved["optimizer"]["state"].values() if form.endswith("add up") else ():
            entry["gradient_push"]["push_sum_weight"] *= 0.9
        if form == "pickle":
            model, optimizer = pickle.loads((ASYNCHRONOUS / "pickles" / f"rank-{rank}.pickle").read_bytes())
        else:
            model, optimizer = build(3, seed=1, **AUTO)
            model.load_state_dict(saved["model"])
            optimizer.load_state_dict(saved["optimizer"])
        assert_same(everything(model, optimizer), (saved["model"], saved["optimizer"]["state"]), 0)
        before, weight = flat(model), optimizer.push_sum_weight(next(model.parameters()))
        with recorded_warnings() as messages:
            assert optimizer.connect(model) == 21 and optimizer.push_sum_weight(next(model.parameters())) == 1
            after = flat(model)
        assert messages == []
        return before, weight, after

    before, weights, after = (torch.stack(part) for part in zip(*run(3, work)))
    assert_same(after, before if form.endswith("add up") else (weights @ before / 3).expand_as(after))


@pytest.mark.parametrize("name", ["tracking", "bfloat16"])
def test_asynchronous_states_with_tracking_or_16_bit_parameters_open_whole(name):
    """Each fixture is a checkpoint after 120 steps, and the ranks' pickles of that moment."""
    folder = FORMAT_1.with_name(f"format-3-asynchronous-{name}")

    def work(rank):
        shard = torch.load(next(folder.glob(f"*/rank-{rank}.pt")), weights_only=True)
        model, optimizer = pickle.loads((folder / f"rank-{rank}.pickle").read_bytes())
        assert_same(everything(model, optimizer), (shard["model"], shard["optimizer"]["state"]), 0)
        for _ in optimizer.job_steps(125):
            train(model if name == "tracking" else model.double(), optimizer, rank, 1)
        model.to(shard["model"]["0.weight"].dtype)
        assert load_checkpoint(folder, model, optimizer) == {"rank": rank}
        assert_same(everything(model, optimizer), (shard["model"], shard["optimizer"]["state"]), 0)
        assert optimizer.connect(model) == 120
        optimizer.synchronize(model)
        return flat(model).double()

    load_checkpoint(folder, merged := make_model())
    assert_same(run(3, work), [flat(merged)] * 3, 1e-10 if name == "tracking" else 4e-3)


def test_a_pickled_gossip_data_parallel_model_still_opens():
    stored = torch.load(FORMAT_1.with_name("parallel-1") / "model.pt", weights_only=False)
    model, plain = stored["model"], make_model()
    plain.load_state_dict({key.removeprefix("module."): value for key, value in stored["weights"].items()})
    assert isinstance(model, GossipDataParallel)
    assert_same(*(train(item, torch.optim.SGD(item.parameters(), 0.1), 0, 2) for item in (model, plain)), 0)


def assert_opens_whole(folder, size, options, steps=5):
    def work(rank):
        model, optimizer = build(size, seed=1, **options)
        assert load_checkpoint(folder, model, optimizer) == {"rank": rank}
        shard = torch.load(next(folder.glob(f"*/rank-{rank}.pt")), weights_only=True)
        for entry in shard["optimizer"]["state"].values():
            entry["gradient_push"].pop("seen", None)  # format 2's samples of the weights, which nothing needs
        assert_same(everything(model, optimizer), (shard["model"], shard["optimizer"]["state"]), 0)
        with recorded_warnings() as messages:
            assert optimizer.connect(model) == steps
            for _ in range(4):
                optimizer.step()
            optimizer.synchronize(model)
        assert messages == []
        return flat(model)

    model, _ = build(1)
    load_checkpoint(folder, model)
    assert_same(run(size, work), [flat(model)] * size)


def test_optimizers_pickled_in_format_1_still_open():
    """The fixtures are the first 5 steps of these two runs."""
    z, optimizer = pickle.loads((FORMAT_1 / "pickles" / "simulated.pickle").read_bytes())
    for step in range(5, 9):
        z.grad = gradients(z, step)
        optimizer.step()
    assert_same(z, reference(4, 9, CyclePlusRandom(3), 0.05, 0.1, delay=1, tracking=True)[0])

    def work(rank):
        stored = pickle.loads((FORMAT_1 / "pickles" / f"rank-{rank}.pickle").read_bytes())
        model = make_model()
        options = {"topology": Lossy(irregular(3), 0.2), "delay": 1, "wire_dtype": torch.bfloat16, "average": True}
        fresh = GradientPush.wrap(torch.optim.Adam(model.parameters(), 0.01), **options)
        train(*stored, rank, range(5, 9))
        train(model, fresh, rank, 9)
        # Format 1 took on the wire's rounding error when it sent a share, a step earlier than now.
        assert_same(outcome(*stored), outcome(model, fresh), 1e-3)

    run(3, work)
