"""Base optimizers that are not torch's own."""

import pytest
import schedulefree
import torch
from ranks import run

from torch_gradpush import GradientPush, load_checkpoint, save_checkpoint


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


def test_a_base_with_weights_of_its_own_works_or_is_refused():
    def work(rank):
        def minimise(make):
            z = torch.nn.Parameter(torch.zeros(2))
            optimizer = GradientPush.wrap(make([z]))
            for _ in range(400):
                z.grad = (rank + 1) * (z.detach() - rank)
                optimizer.step()
            optimizer.synchronize()
            return z[0].item()

        for kind in ("plain", "lookahead"):
            assert minimise(lambda params, kind=kind: Custom(params, kind)) == pytest.approx(8 / 6, abs=0.05)
        with pytest.raises(ValueError, match="copy of its own"):
            minimise(lambda params: Custom(params, "master"))
        with pytest.raises(ValueError, match=r"schedule-free.*averaged"):
            minimise(schedulefree.AdamWScheduleFree)

    run(3, work)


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
