"""What happens before the first step."""

import pytest
import torch
import torch.distributed as dist
from problem import flat, make_model, train
from ranks import run

from torch_gradpush import GradientPush, PeerError, Preemption
from torch_gradpush.backends.gloo import backend
from torch_gradpush.backends.gloo.connections import handshake
from torch_gradpush.errors import memory_limit
from torch_gradpush.pairwise.group import engine
from torch_gradpush.topology import RandomPeers, Schedule


def test_init_sync_copies_rank_0_once():
    def work(rank):
        model = make_model(seed=rank)
        optimizer = GradientPush(model.parameters(), lr=0.1, period=100)
        optimizer.load_state_dict(optimizer.state_dict())  # as Accelerate does: the run is still fresh
        optimizer.step()
        assert torch.equal(flat(model), flat(make_model(seed=0)))
        own = train(model, optimizer, rank, 1)
        resumed = GradientPush(model.parameters(), lr=0.1, period=100)
        resumed.load_state_dict(optimizer.state_dict())
        resumed.zero_grad()
        resumed.step()
        assert torch.equal(flat(model), own)

    run(3, work)


def test_ranks_that_disagree_all_name_the_rank_and_the_difference():
    ring = [(0, 1), (1, 2), (2, 0)]
    cases = [
        ({"params": [torch.zeros(4)]}, r"parameter 0 of group 0 is shape \(4,\).* on rank 1 but shape \(3,\)"),
        ({"params": [torch.zeros(3).double()]}, "torch.float64.* on rank 1"),
        ({"params": [torch.zeros(3), torch.zeros(1)]}, r"number of parameters .* \[2\] on rank 1"),
        ({"topology": RandomPeers(seed=1)}, r"seed=1\) on rank 1"),
        ({"topology": Schedule([ring])}, "Schedule.* on rank 1"),
        ({"delay": 1}, "delay is 1 on rank 1 but 0 on rank 0"),
        ({"period": 2}, "period of group 0 is 2 on rank 1"),
        ({"lr": 0.2}, "lr of group 0 is 0.2 on rank 1"),
        ({"wire_dtype": torch.float16}, "wire_dtype is torch.float16 on rank 1"),
        ({"on_peer_failure": "continue"}, "on_peer_failure is continue on rank 1"),
    ]

    def work(rank):
        usual = {"params": [torch.zeros(3)], "lr": 0.1, "topology": RandomPeers(), "timeout": 10}
        for change, message in cases:
            with pytest.raises(ValueError, match=message):
                GradientPush(**usual | (change if rank == 1 else {})).step()
        optimizer = GradientPush(**usual)
        fresh = optimizer.state_dict()
        optimizer.step()
        optimizer.load_state_dict(fresh if rank == 0 else optimizer.state_dict())
        with pytest.raises(ValueError, match="the step is 0 on rank 0 but 1 on rank 1"):
            optimizer.step()
        with pytest.raises(ValueError, match="nodes 2 are cut off"):
            GradientPush(**usual | {"topology": Schedule([[(0, 1), (1, 0), (2, 0)]])}).step()

    run(3, work)


def test_the_group_is_found_at_the_first_use_and_never_missed_in_silence(tmp_path):
    def work(rank):
        dist.destroy_process_group()
        built, used = (GradientPush([torch.tensor([float(rank)])], 0, init_sync=False) for _ in range(2))
        used.step()
        dist.init_process_group("gloo", f"file://{tmp_path}/store", rank=rank, world_size=2)
        assert built.consensus_gap() == 0.5
        with pytest.raises(RuntimeError, match="before init_process_group"):
            used.step()

    run(2, work)


@pytest.mark.second_stage
def test_a_rank_that_never_starts_is_named():
    def work(rank):
        if rank != 1:
            with pytest.raises(PeerError, match="for rank 1 to make its first call"):
                GradientPush([torch.zeros(1)], 0.1, timeout=2).step()
        dist.barrier()

    run(3, work)


def test_optimizers_first_used_in_another_order_on_one_rank_are_refused():
    def work(rank):
        first, second = [GradientPush([torch.zeros(2)], 0.1) for _ in range(2)][:: -1 if rank == 1 else 1]
        first.step()
        with pytest.raises(ValueError, match="different orders"):
            second.step()

    run(3, work)


@pytest.mark.parametrize("odd", ["period", "protocol version"])
def test_a_rank_with_another_engine_or_release_is_named_at_once(odd):
    def work(rank):
        if (rank, odd) == (1, "protocol version"):
            handshake.PROTOCOL = backend.PROTOCOL = 1
        period = 1 if (rank, odd) == (1, "period") else "auto"
        with pytest.raises(ValueError, match=f"disagree: (the )?{odd}"):
            GradientPush([torch.zeros(3)], 0.1, period=period).connect(None)

    run(3, work, timeout=20)


def test_references_that_fit_each_rank_but_not_their_host_are_refused_on_all_ranks():
    def work(rank):
        engine.memory_limit = lambda: 600e3 if rank == 1 else 1e9

        def connect(**options):
            GradientPush([torch.zeros(40_000)], 0.1, period="auto", **options).connect(None)

        with pytest.raises(MemoryError, match=r"host of rank 1.*bfloat16.*ring.*wire_bits=8"):
            connect(wire_bits=2)
        connect(wire_bits=2, wire_dtype=torch.bfloat16)
        connect(wire_bits=8)

    run(3, work)


@pytest.mark.parametrize("version", [1, 2])
def test_the_memory_limit_is_the_least_of_the_cgroup_s_and_its_parents(version, tmp_path):
    root, name = (tmp_path / "memory", "memory.limit_in_bytes") if version == 1 else (tmp_path, "memory.max")
    (root / "job" / "step").mkdir(parents=True)
    (root / "job" / name).write_text("5000\n")
    (root / "job" / "step" / name).write_text("max\n")
    (tmp_path / "own").write_text("4:memory:/job/step\n" if version == 1 else "0::/job/step\n")
    assert memory_limit(tmp_path, tmp_path / "own") == 5000


def test_nothing_needs_the_hash_store_that_windows_lacks():
    def work(rank):
        del dist.HashStore
        for group in (None, dist.new_subgroups(1)[0]):
            optimizer = GradientPush([z := torch.full((3,), float(rank))], 0.1, process_group=group, init_sync=False)
            with Preemption(optimizer):
                optimizer.synchronize()
            assert z.tolist() == [rank if group else 1] * 3

    run(3, work)
