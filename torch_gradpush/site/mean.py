"""The arithmetic of ``finish()``: the weighted mean of the models in one subtree of the sites."""

from typing import NamedTuple

import torch

from .frames import End


class Offer(NamedTuple):
    """A flat copy of the model that other sites may fetch under the name ``what``."""

    what: str
    flats: list[torch.Tensor]
    end: End


def merged(own: Offer, flats: list[torch.Tensor], theirs: End, is_statistic: list[bool]) -> Offer:
    """Return the mean with another subtree's, in the memory of ``own``. The last of the tensors are the buffers."""
    weight, statistics_weight = own.end.weight + theirs.weight, own.end.statistics_weight + theirs.statistics_weight
    # Other buffers, such as masks and queues, have no mean, and end as the root's.
    shares = [theirs.weight / weight] * (len(flats) - len(is_statistic))
    shares += [theirs.statistics_weight / statistics_weight * has_mean for has_mean in is_statistic]
    for mine, other, share in zip(own.flats, flats, shares):
        if share:
            mine.lerp_(other, share)
    return own._replace(end=End(weight=weight, statistics_weight=statistics_weight))
