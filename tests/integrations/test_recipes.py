"""The frameworks' recipes. An all-reduce of gradients would make the ranks differ from the reference."""

import torch
from problem import assert_same, batch, irregular, make_model, outcome, recorded_warnings, reference, stack
from ranks import as_torchrun_would, run

from torch_gradpush import GradientPush, GradientPushState, gradient_push_hook

OPTIONS = {"lr": 0.05, "weight_decay": 0.1, "topology": irregular(2)}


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
