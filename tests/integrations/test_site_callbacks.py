"""SiteCallback under Trainer and Lightning. Each site is a job of its own, with its own data."""

import os
import signal
import time
from contextlib import ExitStack

import pytest
import torch
from problem import assert_same
from ranks import Ranks, as_torchrun_would, run
from test_trainer_subclasses import ROWS, arguments, callback, llama
from torch import nn
from trainees import KEY, free_address

pytestmark = pytest.mark.slow


def on_sites(sizes, work):
    """Return the results of ``work(site, options)`` on all ranks of all sites. The first site listens."""
    address = free_address()

    def on_rank(site):
        def enter(rank):
            as_torchrun_would(rank)
            place = {"peers": [address]} if site else {"listen": address}
            return work(site, {"key": KEY, "min_sites": len(sizes), "timeout": 100, "tracking": True} | place)

        return enter

    with ExitStack() as jobs:
        sites = [jobs.enter_context(Ranks(size, on_rank(site))) for site, size in enumerate(sizes)]
        return [result for site in sites for result in site.results(150)]


def test_trainers_with_lora_and_their_own_sizes_save_one_model_and_one_that_stops_early_only_leaves(tmp_path):
    def work(site, options):
        import datasets
        from peft import LoraConfig, get_peft_model_state_dict
        from tokenizers import Tokenizer, models
        from transformers import PreTrainedTokenizerFast
        from trl import SFTConfig, SFTTrainer

        from torch_gradpush.integrations.transformers import SiteCallback

        def stop_early(args, state, control):
            control.should_training_stop |= site == 2 and state.global_step == 3

        words = Tokenizer(models.WordLevel({str(token): token for token in range(16)}, "0"))
        rows = [{"input_ids": (row["input_ids"] * (site + 1) % 16).tolist()} for row in ROWS[: (96, 32, 32)[site]]]
        settings = {"max_steps": -1, "num_train_epochs": 1, "save_strategy": "epoch", "gradient_checkpointing": False}
        trainer = SFTTrainer(
            llama(),
            arguments(tmp_path / str(site), SFTConfig, logging_steps=1 + site, **settings),
            train_dataset=datasets.Dataset.from_list(rows),
            processing_class=PreTrainedTokenizerFast(tokenizer_object=words, pad_token="0", eos_token="0"),
            peft_config=LoraConfig(r=2, target_modules=["q_proj"]),
            callbacks=[SiteCallback(**options), callback(on_step_end=stop_early)],
        )
        return trainer.train().global_step, get_peft_model_state_dict(trainer.model)

    from safetensors.torch import load_file

    steps, adapters = zip(*on_sites((2, 1, 1), work))
    saved = [
        load_file(tmp_path / folder / "adapter_model.safetensors") for folder in ("0/checkpoint-24", "1/checkpoint-16")
    ]
    assert steps == (24, 24, 16, 3) and all(value.any() for value in adapters[0].values())
    assert_same([*adapters[1:3], *saved], [adapters[0]] * 4, 0)
    assert not any(torch.equal(value, adapters[0][name]) for name, value in adapters[3].items())


def test_lightning_under_ddp_fsdp2_and_alone_learns_from_all_and_validates_one_model(tmp_path):
    def work(site, options):
        import lightning
        from lightning.pytorch.strategies import ModelParallelStrategy
        from torch.distributed.fsdp import fully_shard

        from torch_gradpush.integrations.lightning import SiteCallback

        class Module(lightning.LightningModule):
            def __init__(self):
                super().__init__()
                self.layer = nn.Linear(1, 3)

            def configure_model(self):
                if site == 1:
                    fully_shard(self.layer, mesh=self.device_mesh["data_parallel"])

            def training_step(self, batch):
                time.sleep(0.005)
                return (self.layer(0 * batch) - batch).square().sum(1).mean() / 2

            def validation_step(self, batch):
                self.validated = self.layer(0 * batch)[0].tolist()

            def configure_optimizers(self):
                return torch.optim.SGD(self.parameters(), 0.1)

        strategy = ("ddp", ModelParallelStrategy(tensor_parallel_size=1, data_parallel_size=2), "auto")[site]
        quiet = {"logger": False, "enable_progress_bar": False, "enable_checkpointing": False, "accelerator": "cpu"}
        trainer = lightning.Trainer(
            strategy=strategy, devices=(2, 2, 1)[site], max_epochs=2, callbacks=[SiteCallback(**options)], **quiet
        )
        rows, module = torch.full(((300, 200, 200)[site], 1), (0.0, 3.0, 9.0)[site]), Module()
        trainer.fit(module, torch.utils.data.DataLoader(rows), torch.utils.data.DataLoader(rows[:2]))
        return module.validated

    results = on_sites((2, 2, 1), work)
    assert results == [results[0]] * 5 and results[0] == pytest.approx([4] * 3, abs=0.6)


def test_a_lightning_site_that_gets_sigterm_only_leaves_and_resumes_into_the_job(tmp_path):
    def work(site, options):
        import lightning
        from lightning.pytorch.callbacks import LambdaCallback, ModelCheckpoint
        from lightning.pytorch.demos.boring_classes import BoringModel

        from torch_gradpush.integrations.lightning import SiteCallback

        def on_batch(trainer, *_):
            time.sleep(0.03)
            if site == 2 and trainer.global_step == 25 and not trainer.ckpt_path:
                os.kill(os.getpid(), signal.SIGTERM)

        def fit(checkpoint=None):
            saving = ModelCheckpoint(tmp_path / str(site), "{step}", save_top_k=-1)
            callbacks = [SiteCallback(**options), LambdaCallback(on_train_batch_start=on_batch), saving]
            trainer = lightning.Trainer(
                max_epochs=6, limit_train_batches=20, callbacks=callbacks, enable_progress_bar=False, logger=False
            )
            trainer.fit(BoringModel(), ckpt_path=checkpoint)

        if site == 2:
            with pytest.raises(SystemExit):
                fit()
        fit(tmp_path / "2" / "step=20.ckpt" if site == 2 else None)
        return torch.load(tmp_path / str(site) / "step=120.ckpt")["state_dict"]

    saved = on_sites((1, 1, 1), work)
    assert_same(saved, [saved[0]] * 3, 0)


def test_the_integrations_that_split_one_dataset_refuse_unequal_ones(tmp_path):
    def work(rank):
        from lightning.pytorch.demos.boring_classes import BoringModel
        from test_lightning import make_trainer

        from torch_gradpush.integrations.transformers import GradientPushTrainer

        as_torchrun_would(rank)
        with pytest.raises(ValueError, match=r"numbers of rows: 24 on rank 0, 48 on rank 1.*SiteCallback"):
            GradientPushTrainer(llama(), arguments(tmp_path), train_dataset=ROWS[: 24 * (rank + 1)]).train()
        with pytest.raises(ValueError, match=r"numbers of batches.*SiteCallback"):
            make_trainer(tmp_path, 1, {}).fit(
                BoringModel(), torch.utils.data.DataLoader(torch.zeros(12 * (rank + 1), 32))
            )

    run(3, work, timeout=150)
