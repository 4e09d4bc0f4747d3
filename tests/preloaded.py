"""Imported once by the server that the ranks fork from, so that they need not import anything slow."""

import gc

import churn  # noqa: F401
import hypothesis  # noqa: F401
import problem  # noqa: F401
import torch._dynamo
import torch.utils.tensorboard

# FSDP2 calls these on any device, and older versions of torch lack them on the CPU, where they have nothing to do.
for name in ("record_event", "wait_event"):
    if not hasattr(torch.cpu.Stream, name):
        setattr(torch.cpu.Stream, name, lambda *_: None)

gc.freeze()  # or each rank's first look through the heap would copy all of these pages
