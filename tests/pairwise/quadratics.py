"""A quadratic objective for each rank, and their common optimum in closed form."""

import torch

WIDTH = 200


def objective(rank):
    """The curvatures and the centre of one rank's quadratic."""
    generator = torch.Generator().manual_seed(rank)
    return 0.5 + torch.rand(WIDTH, generator=generator), torch.randn(WIDTH, generator=generator) + rank


def optimum(ranks, weight_decay=0.0):
    curvatures, centres = (torch.stack(part) for part in zip(*map(objective, ranks)))
    return (curvatures * centres).sum(0) / (curvatures + weight_decay).sum(0)


def error(z, ranks, weight_decay=0.0):
    return float((z - optimum(ranks, weight_decay)).abs().max())
