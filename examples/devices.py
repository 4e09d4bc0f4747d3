"""Using a GPU when there is one. CUDA_VISIBLE_DEVICES= keeps an example on the CPU."""

import os

import torch


def choose_device() -> torch.device:
    """This rank's GPU, which it shares if the host has fewer GPUs than ranks, or else the CPU."""
    if not torch.cuda.is_available():
        return torch.device("cpu")
    device = torch.device("cuda", int(os.environ.get("LOCAL_RANK", "0")) % torch.cuda.device_count())
    torch.cuda.set_device(device)
    return device


def choose_backend() -> str:
    """NCCL needs a GPU for each rank. gloo carries tensors from any device."""
    return "nccl" if torch.cuda.device_count() >= int(os.environ.get("LOCAL_WORLD_SIZE", "1")) else "gloo"
