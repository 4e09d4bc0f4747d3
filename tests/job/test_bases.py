"""Base optimizers that are not torch's own."""

from collections import defaultdict

import pytest
import schedulefree
import torch
from problem import assert_same, recorded_warnings
from ranks import run

from torch_gradpush import GradientPush, Simulated, load_checkpoint, save_checkpoint


class Custom(torch.optim.Optimizer):
    """SGD with a master copy, with Lookahead's slow weights, or with neither, and with state under keys of its own."""

    def __init__(self, params, kind):
        super().__init__(params, {"lr": 0.02})
        self.kind, self.copies = kind, {}

    def steps_taken(self):
        return self.state["count"]

    @torch.no_grad()
    def step(self, closure=None):
        self.state["count"] = self.state.get("count", 0) + 1
        for param in self.param_groups[0]["params"]:
            own = self.copies.setdefault(param, param.clone())
            param.copy_((own if self.kind == "master" else param).sub_(param.grad, alpha=0.02))
            if self.kind == "lookahead" and self.state["count"] % 5 == 0:
                param.copy_(own.lerp_(param, 0.5))


class Zoo(torch.optim.Optimizer):
    """Optimizers that add their update to the parameters, and others that steer back to weights of their own."""

    def __init__(self, params, kind):
        super().__init__(params, {"lr": 0.02})
        self.kind = kind

    @torch.no_grad()
    def step(self, closure=None):
        lr = self.param_groups[0]["lr"]
        for param in self.param_groups[0]["params"]:
            state, gradient = self.state[param], param.grad
            if not state:
                state.update(own=param.clone(), mean=0 * param, square=0 * param + 1e-3, count=0)
            state["count"] += 1
            mean, square = state["mean"].lerp_(gradient, 0.1), state["square"].lerp_(gradient.square(), 0.01)
            adam = mean / square.sqrt()
            match self.kind:
                case "strong decay":
                    param.mul_(1 - 5 * lr).sub_(adam, alpha=lr)
                case "signs":
                    param.sub_(mean.sign(), alpha=lr)
                case "sphere":
                    param.sub_(gradient, alpha=lr).div_(param.norm(dim=-1, keepdim=True))
                case "lookahead":
                    param.sub_(adam, alpha=lr)
                    if state["count"] % 5 == 0:
                        param.copy_(state["own"].lerp_(param, 0.5))
                case "master":
                    param.copy_(state["own"].sub_(adam, alpha=lr))
                case "madgrad":
                    state.update(x0=state["own"], grad_sum_sq=square)
                    param.lerp_(state["x0"] - lr * state.setdefault("s", 0 * param).add_(gradient), 0.05)


@pytest.mark.parametrize("options", [{}, {"delay": 1, "wire_bits": 2}, {"period": 40}], ids=str)
@pytest.mark.parametrize("noise", [0, 1])
@pytest.mark.one_case_first
def test_only_a_base_that_undoes_the_mixing_is_named_and_only_once(noise, options):
    for kind in ("strong decay", "signs", "sphere", "lookahead", "master", "madgrad"):
        torch.manual_seed(0)
        z, targets = torch.randn(1, 4, 6).repeat(3, 1, 1), torch.randn(3, 4, 6)
        optimizer = GradientPush.wrap(Zoo([z], kind), backend=Simulated(3), **options)
        with recorded_warnings() as messages:
            for step in range(50):
                optimizer.param_groups[0]["lr"] = 0.02 * min(1, step / 20)
                z.grad = z - targets + noise * torch.randn_like(z)
                optimizer.step()
        assert len(messages) == (kind in ("master", "madgrad")), kind
        assert all(message.startswith("Zoo steers") for message in messages)


class Mixed(torch.optim.Optimizer):
    """It steps float32 copies of 16-bit parameters, with signs, and keeps them in one of the usual places."""

    def __init__(self, params, place):
        super().__init__(params, {"lr": 0.02})
        self._params, flat = params, torch.cat([param.float().flatten() for param in params])
        parts = [part.view(param.shape) for part, param in zip(flat.split([p.numel() for p in params]), params)]
        if place == "state":
            self.state.update({param: {"master": part} for param, part in zip(params, parts)})
        else:
            self.kept = {"list": parts, "flat": flat, "inner optimizer": torch.optim.SGD(parts)}[place]
        self._parts = lambda: parts

    def step(self, closure=None):
        for param, master in zip(self._params, self._parts()):
            param.copy_(master.sub_(param.grad.sign(), alpha=0.02))


@pytest.mark.filterwarnings("ignore:.*writes its updates straight")
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
@pytest.mark.parametrize("place", ["state", "list", "flat", "inner optimizer"])
def test_the_master_weights_of_16_bit_parameters_are_found_wherever_they_are_kept(place, dtype):
    torch.manual_seed(0)
    params = [torch.randn(1, size).repeat(3, 1).to(dtype) for size in (5, 400)]
    optimizer = GradientPush.wrap(Mixed(params, place), backend=Simulated(3))
    with pytest.warns(UserWarning, match="Mixed steers"):
        for _ in range(3):
            for param in params:
                param.grad = torch.randn_like(param)
            optimizer.step()


@pytest.mark.second_stage
def test_on_real_ranks_a_base_with_weights_of_its_own_works_or_is_named():
    def work(rank):
        def minimise(make):
            z = torch.nn.Parameter(torch.zeros(2))
            optimizer = GradientPush.wrap(make([z]))
            with recorded_warnings() as messages:
                for _ in range(400):
                    z.grad = (rank + 1) * (z.detach() - rank)
                    optimizer.step()
            optimizer.synchronize()
            return z[0].item(), messages

        for kind in ("plain", "lookahead"):
            assert minimise(lambda params, kind=kind: Custom(params, kind)) == (pytest.approx(8 / 6, abs=0.05), [])
        with pytest.raises(ValueError, match=r"schedule-free.*averaged"):
            minimise(schedulefree.AdamWScheduleFree)
        (message,) = minimise(lambda params: Custom(params, "master"))[1]
        assert message.startswith("Custom steers")

    run(3, work)


class Sharp(torch.optim.Optimizer):
    """Sharpness-aware: it climbs, and then descends from where it was with another optimizer."""

    def __init__(self, params):
        super().__init__(params, {})
        self.base_optimizer = torch.optim.SGD(self.param_groups, 0.1)

    def step(self, closure=None):
        self.first_step()
        closure()
        self.second_step()

    def first_step(self):
        for param in self.param_groups[0]["params"]:
            self.state[param]["before"] = param.detach().clone()
            param.data.add_(param.grad, alpha=0.05)

    def second_step(self):
        for param in self.param_groups[0]["params"]:
            param.data.copy_(self.state[param]["before"])
        self.base_optimizer.step()


def test_a_base_that_is_driven_without_the_wrapper_is_named_and_the_advice_works():
    def work(rank):
        def messages_of(drive, inner=False):
            z = torch.nn.Parameter(torch.full((2,), 5.0))
            base = Sharp([z])
            if inner:
                base.base_optimizer = GradientPush.wrap(base.base_optimizer, topology="complete")
            wrapper = base if inner else GradientPush.wrap(base)
            with recorded_warnings() as messages:
                for _ in range(100):
                    z.grad = z.detach() - rank
                    drive(base, wrapper)
            return messages, z[0].item()

        def both_steps(optimizer):
            optimizer.first_step()
            optimizer.second_step()

        for drive in (
            lambda base, wrapper: both_steps(wrapper),
            lambda base, wrapper: both_steps(base),
            lambda base, wrapper: wrapper.first_step(),
        ):
            (message,), _ = messages_of(drive)
            assert message.startswith("Sharp is updating")
        assert messages_of(lambda base, wrapper: both_steps(base), inner=True) == ([], pytest.approx(1, abs=1e-3))

    run(3, work)


def test_a_wrapper_s_state_is_its_base_s():
    def loop(wrap):
        z = torch.zeros(3)
        optimizer = wrap(torch.optim.Adam([z], 0.1))
        for step in range(16):
            z.grad = z - step % 3
            optimizer.step()
            if step == 3:
                optimizer.state.clear()
            elif step == 6:
                optimizer.state = defaultdict(dict)
            elif step == 9:
                optimizer.load_state_dict(optimizer.state_dict())
            elif step == 12:
                optimizer.state[z]["exp_avg"].zero_()
        return z, dict(optimizer.state[z])

    assert_same(loop(GradientPush.wrap), loop(lambda base: base), 0)


def test_alone_a_schedule_free_base_works_through_the_wrapper():
    def loop(wrap):
        z = torch.nn.Parameter(torch.zeros(2))
        optimizer = wrap(schedulefree.SGDScheduleFree([z], lr=0.1))
        optimizer.train()
        for _ in range(20):
            z.grad = z.detach() - 1
            optimizer.step()
        optimizer.eval()
        return z

    assert torch.equal(loop(GradientPush.wrap), loop(lambda base: base))
    assert not hasattr(GradientPush.wrap(torch.optim.SGD([torch.zeros(1)])), "train")


def test_a_base_s_methods_and_all_of_its_state_are_passed_on(tmp_path):
    def build():
        model = torch.nn.ParameterList([torch.zeros(2)])
        return model, GradientPush.wrap(Custom(model.parameters(), "plain"))

    def work(rank):
        model, optimizer = build()
        model[0].grad = torch.ones(2)
        for _ in range(3):
            optimizer.step()
        save_checkpoint(tmp_path, model, optimizer)
        _, twin = build()
        twin.load_state_dict(optimizer.state_dict())
        return twin.steps_taken()

    assert run(3, work) == [3] * 3
    model, optimizer = build()
    load_checkpoint(tmp_path, model, optimizer)
    assert optimizer.steps_taken() == 3
