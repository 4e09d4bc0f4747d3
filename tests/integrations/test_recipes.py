"""The recipes with a hook or with a loop of one's own.

An all-reduce of gradients would make the ranks differ from the reference.
"""

import os

import pytest
import torch
import torch.distributed as dist
from problem import (
    assert_same,
    batch,
    flat,
    irregular,
    make_model,
    outcome,
    recorded_warnings,
    reference,
    snippets_of,
    stack,
)
from ranks import as_torchrun_would, run

from torch_gradpush import GradientPush, GradientPushState, gradient_push_hook, load_checkpoint, save_checkpoint

OPTIONS = {"lr": 0.05, "weight_decay": 0.1, "topology": irregular(2)}


@pytest.mark.slow
def test_lightning(tmp_path):
    def work(rank):
        as_torchrun_would(rank)
        import lightning

        class Module(lightning.LightningModule):
            def __init__(self):
                super().__init__()
                self.net = make_model()

            def training_step(self, batch):
                return (self.net(batch[0]) - batch[1]).square().mean()

            def configure_optimizers(self):
                return GradientPush(self.parameters(), **OPTIONS)

            def on_train_start(self):
                state = GradientPushState(self.trainer.optimizers[0])
                self.trainer.strategy.model.register_comm_hook(state, gradient_push_hook)

        module = Module()
        trainer = lightning.Trainer(
            accelerator="cpu", devices=2, strategy="ddp", max_epochs=1, logger=False, default_root_dir=tmp_path
        )
        with recorded_warnings() as messages:
            trainer.fit(module, torch.utils.data.DataLoader(OwnBatches(rank), batch_size=None))
        assert messages == []
        return outcome(module, trainer.optimizers[0])

    assert_same(stack(run(2, work, timeout=180)), reference(2, 8, **OPTIONS))


class OwnBatches(torch.utils.data.IterableDataset):
    def __init__(self, rank):
        self.rank = rank

    def __iter__(self):
        return (batch(self.rank, step) for step in range(8))


def test_accelerate():
    def work(rank):
        as_torchrun_would(rank)
        from accelerate import Accelerator

        accelerator = Accelerator(cpu=True)
        model = make_model()
        model, optimizer = accelerator.prepare(model, GradientPush(model.parameters(), **OPTIONS))
        model.register_comm_hook(GradientPushState(optimizer), gradient_push_hook)
        with recorded_warnings() as messages:
            for inputs, targets in OwnBatches(rank):
                optimizer.zero_grad()
                accelerator.backward((model(inputs) - targets).square().mean())
                optimizer.step()
        assert messages == []
        return outcome(model, optimizer.optimizer)

    assert_same(stack(run(2, work, timeout=180)), reference(2, 8, **OPTIONS))


_LOOP = """
try:
    done = load_checkpoint("saved", model, gossip)["epochs"]
except FileNotFoundError:
    done = 0
gossip.connect(model)
for epoch in range(done, epochs):
    for inputs, targets in loader:
        optimizer.zero_grad()
        with {framework}.autocast():
            loss = loss_fn(model(inputs), targets)
        {framework}.backward(loss)
        optimizer.step()
    save_checkpoint("saved", model, gossip, extra=dict(epochs=epoch + 1))
gossip.synchronize(model)
"""


@pytest.mark.parametrize("framework", ["Accelerator", "Fabric"])
@pytest.mark.slow
def test_the_documented_loops_gossip_and_resume_exactly(framework, tmp_path):
    (code,) = snippets_of("frameworks.md", f"{framework}(")
    code += _LOOP.format(framework="accelerator" if framework == "Accelerator" else "fabric")

    def train(folder, epochs):
        os.makedirs(tmp_path / folder, exist_ok=True)
        os.chdir(tmp_path / folder)
        model = make_model(seed=dist.get_rank())
        rows = torch.utils.data.TensorDataset(
            *(torch.cat(part) for part in zip(*(batch(0, step) for step in range(6))))
        )
        names = {"model": model, "loader": torch.utils.data.DataLoader(rows, 2), "epochs": epochs, "torch": torch}
        names |= {"loss_fn": torch.nn.functional.mse_loss, "GradientPush": GradientPush}
        exec(code, names | {"load_checkpoint": load_checkpoint, "save_checkpoint": save_checkpoint})
        return flat(model)

    def work(rank):
        as_torchrun_would(rank)
        os.environ["ACCELERATE_USE_CPU"] = "true"
        with recorded_warnings() as messages:
            whole, early, resumed = train("whole", 3), train("stopped", 1), train("stopped", 3)
        assert messages == [] and torch.equal(resumed, whole) and not torch.equal(early, whole)
        return whole

    results = run(3, work, timeout=180)
    assert_same(results[1:], results[:2], 0)
