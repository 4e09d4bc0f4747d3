"""What is trained. Each task makes a model whose forward gives the loss, draws batches, and scores weights."""

import random
import sys
from dataclasses import dataclass, field
from pathlib import Path
from pydoc_data.topics import topics
from typing import Any

import torch
from torch import nn
from torch.nn.functional import avg_pool2d, cross_entropy
from torch.nn.utils import vector_to_parameters

sys.path.append(str(Path(__file__).parents[2]))  # the examples' own models and data
import data
import text

MU = 1e-2


@dataclass
class Network:
    """A task that is trained with AdamW, on the race's schedule."""

    convex = False
    _groups: list[dict[str, Any]] = field(default_factory=list, kw_only=True)

    def optimizer(self, params: Any, lr: float) -> torch.optim.Optimizer:
        optimizer = self._new_optimizer(params, lr)
        self._groups += optimizer.param_groups
        return optimizer

    def _new_optimizer(self, params: Any, lr: float) -> torch.optim.Optimizer:
        return torch.optim.AdamW(params, lr, betas=(0.9, 0.99), fused=True)

    def set_lr(self, lr: float) -> None:
        """For all the optimizers that this process has made, as some contenders hide theirs."""
        for group in self._groups:
            group["lr"] = lr


@dataclass
class LanguageModel(Network):
    width: int = 64
    layers: int = 2
    batch_size: int = 16

    def load(self, data_dir: str) -> None:
        self.rows, self.held_out, self.alphabet = text.tokenize(text.standard_library())

    def model(self) -> nn.Module:
        return text.Transformer(self.alphabet, self.width, self.layers)

    def batch(self, rank: int, size: int, generator: torch.Generator) -> torch.Tensor:
        own = self.rows[rank::size]
        return own[torch.randint(len(own), (self.batch_size,), generator=generator)]

    @torch.no_grad()
    def score(self, weights: torch.Tensor) -> float:
        """The held-out loss."""
        vector_to_parameters(weights, (model := self.model()).parameters())
        return sum(float(model(part)) * len(part) for part in self.held_out.split(32)) / len(self.held_out)


@dataclass
class LanguageModelUnderSGD(LanguageModel):
    def _new_optimizer(self, params: Any, lr: float) -> torch.optim.Optimizer:
        return torch.optim.SGD(params, lr, momentum=0.9, fused=True)


@dataclass
class FourSources(LanguageModel):
    """The hosts have Python code, English prose, C++ and YAML, all from files that come with Python and torch."""

    def load(self, data_dir: str) -> None:
        package = Path(torch.__file__).parent
        headers = sorted((package / "include" / "c10" / "util").glob("*.h"))
        sources = [
            text.standard_library(),
            "".join(topics.values()),
            "".join(path.read_text("utf-8") for path in headers),
            (package.parent / "torchgen/packaged/ATen/native/native_functions.yaml").read_text("utf-8"),
        ]
        length = min(map(len, sources))
        self.rows, self.held_out, self.alphabet = text.tokenize("".join(source[:length] for source in sources))

    def batch(self, rank: int, size: int, generator: torch.Generator) -> torch.Tensor:
        own = self.rows.tensor_split(size)[rank]
        return own[torch.randint(len(own), (self.batch_size,), generator=generator)]


class Classifier(nn.Sequential):
    def forward(self, batch: tuple[torch.Tensor, torch.Tensor]) -> torch.Tensor:
        return cross_entropy(super().forward(batch[0]), batch[1])


class DecayingSGD(torch.optim.SGD):
    """With the stepsize that GradientPush uses, so that all contenders have it."""

    def __init__(self, params: Any, lr: float) -> None:
        super().__init__(params, lr, weight_decay=MU, foreach=False)
        self.register_step_post_hook(self._decay)

    @staticmethod
    def _decay(optimizer: torch.optim.Optimizer, *_: object) -> None:
        for group in optimizer.param_groups:
            group["lr"] = 1 / (1 / group["lr"] + MU / 4)


@dataclass
class Logistic:
    """L2-regularized logistic regression."""

    split: str = "iid"
    batch_size: int = 64
    dataset: str = "fashion-mnist"
    is_downscaled: bool = False
    convex = True
    _shards: dict[int, torch.Tensor] = field(default_factory=dict)

    def _load_data(self, data_dir: str) -> None:
        self.data = data.load(self.dataset, data_dir)
        if self.is_downscaled:
            inputs, test_inputs = (avg_pool2d(rows.view(-1, 28, 28), 2).flatten(1) for rows in self.data[::2])
            self.data = self.data._replace(inputs=inputs, test_inputs=test_inputs)

    def load(self, data_dir: str) -> None:
        self._load_data(data_dir)
        model = self.model()
        solver = torch.optim.LBFGS(model.parameters(), max_iter=150, line_search_fn="strong_wolfe")

        def closure() -> torch.Tensor:
            solver.zero_grad()
            objective = self._objective(model)
            objective.backward()
            return objective

        solver.step(closure)
        self.optimum = self._objective(model).item()

    def model(self) -> nn.Module:
        return Classifier(nn.Linear(self.data.inputs.shape[1], 10))

    def optimizer(self, params: Any, lr: float) -> torch.optim.Optimizer:
        return DecayingSGD(params, lr)

    def batch(self, rank: int, size: int, generator: torch.Generator) -> tuple[torch.Tensor, torch.Tensor]:
        if rank not in self._shards:
            self._shards[rank] = data.shard(self.data.labels, rank, size, self.split)
        picked = self._shards[rank][torch.randint(len(self._shards[rank]), (self.batch_size,), generator=generator)]
        return self.data.inputs[picked], self.data.labels[picked]

    @torch.no_grad()
    def score(self, weights: torch.Tensor) -> float:
        """The objective on all the training data, less its minimum."""
        vector_to_parameters(weights, (model := self.model()).parameters())
        return float(self._objective(model)) - self.optimum

    def _objective(self, model: nn.Module) -> torch.Tensor:
        return model(self.data[:2]) + MU / 2 * sum(param.square().sum() for param in model.parameters())


@dataclass
class Perceptron(Network, Logistic):
    """The same data under a network with one hidden layer."""

    def load(self, data_dir: str) -> None:
        self._load_data(data_dir)

    def model(self) -> nn.Module:
        return Classifier(nn.Linear(self.data.inputs.shape[1], 64), nn.ReLU(), nn.Linear(64, 10))

    @torch.no_grad()
    def score(self, weights: torch.Tensor) -> float:
        """The held-out loss."""
        vector_to_parameters(weights, (model := self.model()).parameters())
        return float(model(self.data[2:]))


@dataclass
class SkewedImages(Network):
    """NIID-Bench (Li et al., arXiv 2102.02079). Each client has a few classes, and the lr is fixed."""

    classes: int = 2
    is_adam: bool = False
    seed: int = 0
    _shards: dict[int, torch.Tensor] = field(default_factory=dict)

    def load(self, data_dir: str) -> None:
        from torchvision.datasets import FashionMNIST

        parts = (FashionMNIST(data_dir, train=is_train, download=True) for is_train in (True, False))
        (self.images, self.labels), self.test = ((part.data[:, None], part.targets) for part in parts)

    def model(self) -> nn.Module:
        layers = [nn.Conv2d(1, 6, 5), nn.MaxPool2d(2), nn.ReLU(), nn.Conv2d(6, 16, 5), nn.MaxPool2d(2), nn.ReLU()]
        layers += [nn.Flatten(), nn.Linear(256, 120), nn.ReLU(), nn.Linear(120, 84), nn.ReLU(), nn.Linear(84, 10)]
        return Classifier(*layers).to(memory_format=torch.channels_last)

    def optimizer(self, params: Any, lr: float) -> torch.optim.Optimizer:
        if self.is_adam:
            return torch.optim.AdamW(params, lr, fused=True)
        return torch.optim.SGD(params, lr, momentum=0.9, fused=True)

    def _shard(self, rank: int, size: int) -> torch.Tensor:
        """Client i has class i and random others, and each class is split evenly among those who have it."""
        draws = random.Random(self.seed)
        held = [{i % 10, *draws.sample(sorted({*range(10)} - {i % 10}), self.classes - 1)} for i in range(size)]
        parts = []
        for label in held[rank]:
            owners = [client for client in range(size) if label in held[client]]
            parts.append((self.labels == label).nonzero()[:, 0].tensor_split(len(owners))[owners.index(rank)])
        return torch.cat(parts)

    def examples(self, rank: int, size: int) -> int:
        if rank not in self._shards:
            self._shards[rank] = self._shard(rank, size)
        return len(self._shards[rank])

    def batch(self, rank: int, size: int, generator: torch.Generator) -> tuple[torch.Tensor, torch.Tensor]:
        drawn = torch.randint(self.examples(rank, size), (64,), generator=generator)
        picked = self._shards[rank][drawn]
        return self.images[picked] / 255, self.labels[picked]

    @torch.no_grad()
    def score(self, weights: torch.Tensor) -> float:
        """The test error."""
        vector_to_parameters(weights, (model := self.model()).parameters())
        images, labels = self.test
        logits = torch.cat([nn.Sequential(*model)(part / 255) for part in images.split(500)])
        return 1 - data.accuracy(logits, labels)


Task = LanguageModel | Logistic | SkewedImages
