"""Every front end and framework on each kind of device. The ranks share a GPU over NCCL if there are too few."""

import os

import pytest
import torch
import torch.distributed as dist
from front_ends import AUTO, FRONT_ENDS, GDP, SITE, Job, Net
from problem import assert_equal_everywhere
from ranks import DEVICES, as_torchrun_would, run
from test_lightning import data, make_module
from test_transformers import make_trainer

pytestmark = pytest.mark.parametrize("device", DEVICES)


@pytest.mark.parametrize("front_end", FRONT_ENDS)
@pytest.mark.one_case_first
def test_each_front_end_learns_from_all_ranks(front_end, device):
    run(3, lambda rank: Job(front_end, rank, device=device).start().train().finish(), device=device)


@pytest.mark.parametrize("front_end", [AUTO, GDP, SITE])
@pytest.mark.one_case_first
def test_the_asynchronous_mode_mixes_16_bit_parameters_on_the_device_with_a_rank_on_the_cpu(front_end, device):
    def work(rank):
        job = Job(front_end, rank, device=device if rank else "cpu")
        job.start(Net().to(job.inputs.device, torch.bfloat16)).train().finish()

    run(3, work, device=device)


def on_its_device(rank, device):
    as_torchrun_would(rank)
    if device == "cuda":  # To the frameworks, each rank is then a host with one GPU.
        os.environ.update(LOCAL_RANK="0", LOCAL_WORLD_SIZE="1", GROUP_RANK=str(rank))


@pytest.mark.slow
@pytest.mark.parametrize("gossip", [{"delay": 1}, {"period": "auto", "wire_bits": 2}], ids=str)
def test_trainer_ends_with_one_trained_model(gossip, device, tmp_path):
    def work(rank):
        on_its_device(rank, device)
        trainer = make_trainer(tmp_path, gossip=gossip, use_cpu=device == "cpu")
        before = trainer.evaluate()["eval_loss"]
        trainer.train()
        assert trainer.evaluate()["eval_loss"] < before / 1.5 and trainer.model.device.type == device
        assert_equal_everywhere(trainer.model)

    run(3, work, timeout=200, device=device)


@pytest.mark.slow
@pytest.mark.parametrize("gossip", [{"delay": 1}, {"period": "auto", "wire_bits": 2}], ids=str)
def test_lightning_ends_with_one_trained_model(gossip, device, tmp_path):
    def work(rank):
        import lightning

        from torch_gradpush.integrations.lightning import GradientPushStrategy

        on_its_device(rank, device)
        places = {"devices": 1, "num_nodes": dist.get_world_size()} if device == "cuda" else {"devices": 3}
        settings = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False, "max_epochs": 4}
        trainer = lightning.Trainer(strategy=GradientPushStrategy(**gossip), accelerator=device, **places, **settings)
        devices = set()
        module = make_module(on_batch=lambda module: devices.add(module.device.type) or 1)
        trainer.fit(module, data(120, 0))
        assert_equal_everywhere(module)
        assert devices == {device} and module.eval().loss(data(64, 1).dataset.tensors) < 0.15

    run(3, work, timeout=200, device=device)
