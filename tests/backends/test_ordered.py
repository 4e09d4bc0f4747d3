"""The transfers written for NCCL, run on gloo."""

import contextlib
import time
from types import SimpleNamespace

import pytest
import torch
import torch.distributed as dist
from problem import assert_same, irregular, loss_of, make_model, outcome, reference, stack, train, with_hook
from ranks import die, run

from torch_gradpush import GradientPush, PeerError, topology
from torch_gradpush.backends.gloo import backend
from torch_gradpush.synchronous import bucket


@pytest.mark.parametrize("delay", [0, 1])
def test_the_order_of_posting_used_for_nccl_works_when_every_wait_blocks(delay):
    options = {"lr": 0.05, "topology": topology.Lossy("complete", 0.5), "delay": delay}

    def work(rank):
        backend.uses_nccl = lambda group, device: True
        bucket.WIDTH = 5
        model = make_model()
        optimizer = GradientPush(model.parameters(), **options)
        train(model, optimizer, rank, 12)
        assert isinstance(optimizer._node.backend._ordered[torch.device("cpu")], backend.OrderedTransfers)
        return outcome(model, optimizer)

    assert_same(stack(run(5, work)), reference(5, 12, **options))


class SyncsInBackward(torch.autograd.Function):
    """As SyncBatchNorm does."""

    @staticmethod
    def forward(context, inputs):
        return inputs.clone()

    @staticmethod
    def backward(context, gradient):
        dist.all_reduce(torch.ones(1))
        return gradient


def test_no_order_of_operations_depends_on_what_one_rank_sees():
    """Every wait blocks here, so a push that only some ranks start during backward would deadlock."""

    def loop(rank, ordered):
        backend.uses_nccl = lambda group, device: ordered
        model = make_model()
        model[1].register_forward_hook(lambda module, inputs, output: SyncsInBackward.apply(output))
        optimizer = GradientPush(model.parameters(), 0.05, topology=irregular(3), timeout=10)
        ddp = with_hook(model, optimizer, bucket_cap_mb=1e-6, find_unused_parameters=True) if ordered else model
        for step in range(8):
            optimizer.zero_grad()
            loss_of(ddp, rank, step).backward()
            assert not any(item.has_pushed for item in optimizer._node.engine.rule.buckets)
            if rank == 1:
                torch.nn.utils.clip_grad_norm_(model.parameters(), 0.1)
            optimizer.step()
        return outcome(model, optimizer)

    def work(rank):
        bucket.WIDTH = 5
        assert_same(loop(rank, True), loop(rank, False))

    run(3, work)


@pytest.mark.parametrize("delay", [0, 1])
@pytest.mark.one_case_first
def test_two_optimizers_stepped_in_another_order_on_one_rank_never_get_each_other_s_shares(delay):
    def work(rank):
        backend.uses_nccl = lambda group, device: True
        dist.ProcessGroupGloo.abort = lambda _: None  # as NCCL has in every torch, and gloo not in 2.6
        params = [torch.full((8,), 1.0), torch.full((8,), 100.0)]
        optimizers = [GradientPush([param], 0, delay=delay, timeout=1.5) for param in params]
        for optimizer in optimizers:
            optimizer.step()
        with contextlib.nullcontext() if delay else pytest.raises(PeerError):
            for optimizer in optimizers[:: -1 if rank == 1 else 1] * 4:
                optimizer.step()
        assert [param[0].item() for param in params] == [1, 100]

    run(3, work)


def test_only_the_classic_nccl_backend_carries_shares(monkeypatch):
    def carries(config):
        monkeypatch.setattr(dist, "get_backend_config", lambda group: config)
        return backend.uses_nccl(None, torch.device("cuda"))

    assert all(map(carries, ["cuda:nccl", "cpu:gloo,cuda:nccl", "cuda:nccl-legacy"]))
    assert not any(map(carries, ["cuda:nccl2", "cpu:gloo,cuda:nccl-lazy", "cpu:gloo,cuda:gloo"]))
    monkeypatch.setenv("TORCH_DIST_USE_NCCL2", "1")
    assert not carries("cuda:nccl") and carries("cuda:nccl-legacy")


def test_gloo_carries_the_shares_where_nccl_cannot_coalesce(monkeypatch):
    monkeypatch.setattr(dist, "get_backend_config", lambda group: "cuda:nccl")
    for can in (False, True):
        group = SimpleNamespace(_get_backend=lambda device, can=can: SimpleNamespace(supports_coalescing=can))
        assert backend.uses_nccl(group, torch.device("cuda")) == can


def test_an_error_from_posting_a_batch_becomes_a_peer_error_that_names_the_dead_rank():
    def work(rank):
        def broken(operations):
            raise dist.DistBackendError("NCCL error: remote process exited or there was a network error")

        backend.uses_nccl = lambda group, device: True
        dist.ProcessGroupGloo.abort = lambda _: None
        optimizer = GradientPush([torch.zeros(3)], 0.1, topology="ring", timeout=30)
        optimizer.step()
        dist.barrier()
        if rank == 2:
            time.sleep(0.1)
            die()
        dist.batch_isend_irecv = broken
        with pytest.raises(PeerError, match="its connection closed") as caught:
            optimizer.step()
        return caught.value.peer

    assert run(4, work, timeout=20, without=[2]) == [2, 2, 2]
