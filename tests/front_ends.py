"""One small job through any front end. Each of three ranks sees one feature, so only mixing can teach it all three."""

import time
from contextlib import nullcontext

import torch
import torch.distributed as dist
from problem import assert_equal_everywhere, assert_same
from torch import nn
from trainees import KEY, free_address

from torch_gradpush import GossipDataParallel, GradientPush, Site

FRONT_ENDS = ["`GradientPush`", "`wrap`", "auto", "GDP", "`Site`"]
RULE, WRAP, AUTO, GDP, SITE = FRONT_ENDS


class Net(nn.Module):
    """Its forward gives the loss. ``extra_loss(extra)`` is added to that."""

    def __init__(self, extra=None, extra_loss=None):
        super().__init__()
        self.head, self.extra, self.extra_loss = nn.Linear(3, 1, bias=False), extra, extra_loss
        nn.init.zeros_(self.head.weight)

    def forward(self, inputs):
        loss = (self.head(inputs.to(self.head.weight.dtype)) - 1).square().mean()
        return loss + self.extra_loss(self.extra) if self.extra_loss else loss


class Job:
    def __init__(self, front_end, rank, folder=None, device="cpu"):
        self.front_end, self.rank, self.folder, self.site = front_end, rank, folder, None
        self.own_group = dist.new_subgroups(1)[0] if front_end == SITE else None
        self.inputs = torch.eye(3, device=device)[[rank]]

    def start(self, net=None, make=None, params=None):
        """``make(params)`` builds the torch optimizer."""
        self.net = self.model = Net().to(self.inputs.device) if net is None else net
        if self.front_end == GDP:
            self.model = GossipDataParallel(self.net, timeout=20)
        elif self.front_end == SITE:
            dist.broadcast_object_list(address := [free_address()])
            place = {"peers": address} if self.rank else {"listen": address[0]}
            self.site = Site(self.net, key=KEY, min_sites=3, process_group=self.own_group, timeout=20, **place)
        self.optimizer = self.new_optimizer(self.net.parameters() if params is None else params, make)
        return self

    def new_optimizer(self, params, make=None):
        if self.front_end == RULE:
            optimizer = GradientPush(params, 0.2, timeout=20)
        else:
            optimizer = make(params) if make else torch.optim.SGD(params, 0.2)
        if self.front_end in (WRAP, AUTO):
            optimizer = GradientPush.wrap(optimizer, period="auto" if self.front_end == AUTO else 1, timeout=20)
        if isinstance(optimizer, GradientPush):
            optimizer.connect(self.net)
        return optimizer

    def loss(self):
        return self.model(self.inputs)

    def step(self):
        self.optimizer.zero_grad()
        self.loss().backward()
        self.optimizer.step()

    def train(self, steps=80, step=None, together=True):
        for number in range(steps):
            (step or self.step)()
            time.sleep(0.001)
            if together and number % 4 == 0:
                dist.barrier()
        return self

    def join(self):
        return nullcontext() if self.site else (self.model if self.front_end == GDP else self.optimizer).join()

    def finish(self, is_all_shared=True):
        """Check that every rank has learned from all, and that all end with one model."""
        if self.site:
            self.site.finish()
        elif self.front_end == GDP:
            self.model.synchronize()
        else:
            self.optimizer.synchronize(self.net)
        weight = self.net.head.weight.detach()
        weight = weight.full_tensor() if hasattr(weight, "placements") else weight
        assert_same(weight.float().cpu(), torch.ones(1, 3), 0.2)
        assert_equal_everywhere(self.net if is_all_shared else nn.ParameterList([weight]))
