"""The transfers written for NCCL, run on gloo."""

import pytest
import torch
from problem import assert_same, make_model, outcome, reference, stack, train
from ranks import run

from torch_gradpush import GradientPush, topology
from torch_gradpush.backends.distributed import backend
from torch_gradpush.rule import bundle


@pytest.mark.parametrize("delay", [0, 1])
def test_the_order_of_posting_used_for_nccl_works_when_every_wait_blocks(delay):
    options = {"lr": 0.05, "topology": topology.Lossy("complete", 0.5), "delay": delay}

    def work(rank):
        backend.uses_nccl = lambda group, device: True
        bundle.WIDTH = 5
        model = make_model()
        optimizer = GradientPush(model.parameters(), **options)
        train(model, optimizer, rank, 12)
        assert isinstance(optimizer._node.backend._ordered[torch.device("cpu")], backend.OrderedTransfers)
        return outcome(model, optimizer)

    assert_same(stack(run(5, work)), reference(5, 12, **options))
