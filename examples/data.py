"""The examples' data sets, as tensors."""

from typing import NamedTuple

import torch


class Data(NamedTuple):
    inputs: torch.Tensor
    labels: torch.Tensor
    test_inputs: torch.Tensor
    test_labels: torch.Tensor

    def to(self, device: torch.device) -> "Data":
        return Data(*(part.to(device) for part in self))


def load(name: str, directory: str = "data") -> Data:
    """Flat images, in [0, 1] and centred. ``digits`` ships with scikit-learn; ``fashion-mnist`` is downloaded."""
    if name == "digits":
        from sklearn.datasets import load_digits

        pixels, labels = (torch.as_tensor(array) for array in load_digits(return_X_y=True))
        test = torch.arange(len(labels)) % 5 == 0
        data = Data(pixels[~test].float() / 16, labels[~test], pixels[test].float() / 16, labels[test])
    else:
        from torchvision.datasets import FashionMNIST

        train, test = (FashionMNIST(directory, train=part, download=True) for part in (True, False))
        data = Data(train.data.flatten(1) / 255, train.targets, test.data.flatten(1) / 255, test.targets)
    centre = data.inputs.mean(0)
    data.inputs.sub_(centre)
    data.test_inputs.sub_(centre)
    return data


def load_on_all_ranks(name: str, directory: str) -> Data:
    """The first rank of each host goes first, so that only it downloads."""
    if not torch.distributed.is_initialized():
        return load(name, directory)
    data = load(name, directory) if torch.distributed.get_node_local_rank(fallback_rank=0) == 0 else None
    torch.distributed.barrier()
    return data or load(name, directory)


def shard(labels: torch.Tensor, rank: int, size: int, split: str = "iid") -> torch.Tensor:
    """The indices of one rank's rows. With ``split="label"``, each rank sees only a few classes."""
    shuffled = torch.randperm(len(labels), generator=torch.Generator().manual_seed(0))
    return (labels.argsort(stable=True) if split == "label" else shuffled).tensor_split(size)[rank]


def batch(rows: torch.Tensor, rank: int, step: int, size: int) -> torch.Tensor:
    """Drawn from the rank and step alone, so that a resumed run sees the same batches."""
    generator = torch.Generator().manual_seed(rank * 1_000_003 + step)
    return rows[torch.randint(len(rows), (size,), generator=generator)]


def accuracy(logits: torch.Tensor, labels: torch.Tensor) -> float:
    return float((logits.argmax(-1) == labels).float().mean())
