"""The runs that tests/fixtures/frameworks-1 was saved from, after their third step, by a release that wrote format 1.

With that release installed, ``torchrun --nproc-per-node 3 first_format.py FOLDER`` makes it again. The
Lightning file's ``callbacks`` were then emptied, as they hold that folder's path.
"""

import sys
from pathlib import Path

import torch
from torch import nn

FOLDER = Path(__file__).parent.parent / "fixtures" / "frameworks-1"
ROWS = torch.arange(72.0).view(36, 2).sin()


def make_net():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(2, 2, bias=False), nn.BatchNorm1d(2))


def fit(folder, resume=None, on_start=None):
    """The final weights under Lightning. Each epoch has three steps."""
    import lightning

    from torch_gradpush.integrations.lightning import GradientPushStrategy

    class Module(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.net = make_net()

        def on_train_start(self):
            return on_start and on_start(self.net)

        def training_step(self, batch):
            return (self.net(batch) - batch.cos()).square().mean()

        def configure_optimizers(self):
            return torch.optim.Adam(self.parameters(), 0.1)

    saver = lightning.pytorch.callbacks.ModelCheckpoint(folder, "{step}", save_top_k=-1)
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False, "callbacks": [saver]}
    trainer = lightning.Trainer(
        strategy=GradientPushStrategy(delay=1), accelerator="cpu", devices=3, max_epochs=2, **quiet
    )
    trainer.fit(module := Module(), torch.utils.data.DataLoader(ROWS, 4), ckpt_path=resume)
    return module.net.state_dict()


def train(folder, resume=None):
    """The same under Trainer."""
    import transformers

    from torch_gradpush.integrations.transformers import GradientPushTrainer

    class Model(nn.Module):
        def __init__(self):
            super().__init__()
            self.net = make_net()

        def forward(self, rows):
            return {"loss": (self.net(rows) - rows.cos()).square().mean()}

    settings = {"max_steps": 6, "save_steps": 3, "learning_rate": 0.1, "per_device_train_batch_size": 4}
    args = transformers.TrainingArguments(str(folder), use_cpu=True, report_to=[], disable_tqdm=True, **settings)
    trainer = GradientPushTrainer(Model(), args, train_dataset=[{"rows": row} for row in ROWS], gossip={"delay": 1})
    trainer.train(resume)
    return trainer.model.net.state_dict()


if __name__ == "__main__":
    results = {"lightning": fit(sys.argv[1]), "transformers": train(sys.argv[1])}
    if torch.distributed.get_rank() == 0:
        torch.save(results, f"{sys.argv[1]}/final.pt")
