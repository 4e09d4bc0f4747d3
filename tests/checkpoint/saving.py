"""The model and optimizer that the checkpoint tests save."""

import copy

import torch
from problem import irregular, make_model
from torch import nn

from torch_gradpush import GradientPush


def build(size, seed=0, wrapped=False, **options):
    model = make_model(seed).append(nn.BatchNorm1d(2).double())
    options = {"topology": irregular(size), "delay": 2, "timeout": 30} | options
    if wrapped:
        return model, GradientPush.wrap(torch.optim.Adam(model.parameters(), 0.01), average=True, **options)
    return model, GradientPush(model.parameters(), 0.02, 0.5, **options)


def everything(model, optimizer):
    return copy.deepcopy((model.state_dict(), optimizer.state_dict()["state"]))


class Packed(torch.Tensor):
    """Like a quantized moment, it wraps its codes and knows next to no operations."""

    @staticmethod
    def __new__(cls, codes):
        return torch.Tensor._make_wrapper_subclass(cls, codes.shape, dtype=torch.float64)

    def __init__(self, codes):
        self.codes = codes

    @classmethod
    def __torch_dispatch__(cls, function, types, args=(), kwargs=None):
        if function not in (torch.ops.aten.clone.default, torch.ops.aten.detach.default):
            raise NotImplementedError(function)
        return Packed(args[0].codes.clone())
