"""Imported once by the server that the ranks fork from, so that they need not import anything slow."""

import gc

import churn  # noqa: F401
import hypothesis  # noqa: F401
import problem  # noqa: F401
import torch._dynamo
import torch.utils.tensorboard  # noqa: F401

gc.freeze()  # or each rank's first look through the heap would copy all of these pages
