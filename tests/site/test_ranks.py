"""Sites of several ranks: ranks 0 and 1 under DDP, 2 and 3 under FSDP2, and rank 4 alone."""

import time

import pytest
import torch
import torch.distributed as dist
from dense_replay import gradient_of, record_exchanges, replay
from problem import assert_same, like_a_device, recorded_warnings, small_chunks
from ranks import die, run
from torch import nn
from torch.distributed.device_mesh import DeviceMesh
from torch.distributed.fsdp import fully_shard
from torch.distributed.optim import ZeroRedundancyOptimizer
from torch.nn.parallel import DistributedDataParallel
from trainees import KEY, free_address

from torch_gradpush import PeerError, Site
from torch_gradpush.site.ending import Ending

SHAPES = [(301,), (67, 3), (1, 5)]  # None splits evenly, and the last leaves a rank with an empty shard.
WIDTH = 507


class Vector(nn.Module):
    """The gradient of its output is ``gradient(z)``."""

    def __init__(self, value=0.0, dtype=torch.float64):
        super().__init__()
        for index, shape in enumerate(SHAPES):
            self.register_parameter(f"part{index}", nn.Parameter(torch.full(shape, float(value), dtype=dtype)))

    def forward(self, gradient):
        z = torch.cat([getattr(self, f"part{index}").flatten() for index in range(len(SHAPES))])
        return z.dot(gradient(z.detach()))


def own_group(rank):
    return [dist.new_group(ranks) for ranks in ([0, 1], [2, 3], [4])][rank // 2]


def parallel(model, rank, group):
    if rank < 2:
        return DistributedDataParallel(model, process_group=group)
    return fully_shard(model, mesh=DeviceMesh.from_group(group, "cpu")) if rank < 4 else model


def enter(model, rank, group, address, **options):
    place = {"peers": [address]} if rank > 1 else {"listen": address}
    return Site(model, key=KEY, name=str(rank // 2), process_group=group, min_sites=3, timeout=30, **place | options)


def whole(model):
    params = (param.full_tensor() if hasattr(param, "placements") else param for param in model.parameters())
    return torch.cat([param.detach().flatten() for param in params])


def step(model, optimizer, rank, gradient):
    """A site's ranks have different gradients, whose mean is the site's."""
    optimizer.zero_grad()
    model(lambda z: gradient(z) + (1, -1, 2, -2, 0)[rank]).backward()
    optimizer.step()


@pytest.mark.parametrize(("bits", "on_devices"), [(2, True), (None, False), (2, False), (None, True)])
@pytest.mark.one_case_first
def test_a_dense_reference_replays_the_exchanges_of_a_ddp_site_an_fsdp2_site_and_a_lone_process(bits, on_devices):
    address = free_address()

    def work(rank):
        small_chunks()
        if on_devices and rank < 4:
            like_a_device()
        record_exchanges(log := [])
        begin, before_averaging = Ending._average, []

        def record_and_begin(self, *arguments):
            before_averaging[:] = [flat for index in range(len(self._model.pieces)) for flat in self._model.read(index)]
            begin(self, *arguments)

        Ending._average = record_and_begin
        group = own_group(rank)
        model = parallel(Vector(), rank, group)
        optimizer = torch.optim.SGD(model.parameters(), 0.05)
        with enter(model, rank, group, address, wire_bits=bits) as site:
            for _ in range((60, 40, 50)[rank // 2]):
                log.append(("step", None, None, None))
                step(model, optimizer, rank, lambda z: gradient_of(z, rank // 2))
                time.sleep(0.004)
            trained, sizes = whole(model), [row["ranks"] for row in site.status()]
        return rank % 2 or site._mixer.member.site_id, log, before_averaging, trained, whole(model), sizes

    ids, logs, copies, trained, finals, sizes = zip(*run(5, work))
    index = {site_id: index for index, site_id in enumerate(ids[::2])}
    logs = [[(kind, index.get(j), *rest) for kind, j, *rest in log] for log in logs[::2]]
    z, weights, _ = replay(logs, WIDTH, 0.05, bits, torch.float32)
    assert_same(torch.stack([torch.cat(flats).double() for flats in copies[::2]]), z)
    assert sum(weights.values()) > 20 and torch.equal(trained[0], trained[1]) and sizes == ([2, 2, 1],) * 5
    assert_same(finals, (finals[0],) * 5, 0)
    assert_same(finals[0], z.mean(0))


@pytest.mark.second_stage
@pytest.mark.parametrize("on_devices", [False, True])
def test_tracking_finds_the_common_optimum_under_zero_fsdp2_and_a_closure_and_all_ranks_are_paced_alike(on_devices):
    address = free_address()

    def work(rank):
        if on_devices and rank < 4:
            like_a_device()
        group = own_group(rank)
        # This is float64, because on gloo the FSDP2 of torch 2.6 adds up float32 gradients and does not divide them.
        model, target = parallel(Vector(rank // 2), rank, group), (0, 3, 9)[rank // 2]
        if rank < 2:
            optimizer = ZeroRedundancyOptimizer(model.parameters(), torch.optim.SGD, group, lr=0.05)
        else:
            optimizer = torch.optim.SGD(model.parameters(), 0.05)

        def closure():
            optimizer.zero_grad()
            model(lambda z: z - target).backward()

        with recorded_warnings() as messages, enter(model, rank, group, address, tracking=True, total_steps=300):
            assert not whole(model).any()
            for number in range(300):
                optimizer.step(closure) if rank == 4 else step(model, optimizer, rank, lambda z: z - target)
                if number == 285:  # Tracking starts afresh once a site has finished, which may be 6 steps early.
                    z = whole(model)
        assert messages == []
        return z

    results = run(5, work)
    assert torch.equal(results[0], results[1])
    assert_same(torch.stack(results), torch.full((5, WIDTH), 4.0).double(), 0.1)


def test_a_site_s_ranks_get_the_same_job_steps_and_a_dead_rank_ends_only_its_site():
    address = free_address()

    def work(rank):
        group = own_group(rank)
        model, numbers = parallel(Vector(), rank, group), []
        optimizer = torch.optim.SGD(model.parameters(), 0.05)
        site = enter(torch.compile(model, backend="eager") if rank < 2 else model, rank, group, address)
        try:
            for number in site.job_steps(200):
                numbers.append(number)
                step(model, optimizer, rank, lambda z: z - rank // 2)
                time.sleep(0.003 if rank == 4 else 0.015)
                if rank == 3 and number > 50:
                    die()
        except PeerError as error:
            return str(error)
        site.finish()
        return numbers, whole(model)

    first, second, error, lone = run(5, work, without=[3])
    assert first[0] == second[0] and len(first[0]) < 150 and first[0][-1] == 200
    assert "rank 1 of this replica's own ranks has died" in error
    assert_same([first[1], second[1]], [lone[1]] * 2, 0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.skipif(torch.__version__ < "2.7", reason="its FSDP2 cannot train this model on the CPU, even with no Site")
@pytest.mark.second_stage
def test_a_latecomer_takes_the_weights_of_a_compiled_hsdp_site_with_a_frozen_layer_and_batch_norm(dtype):
    address = free_address()

    def work(rank):
        alone, mesh = dist.new_group([4]), DeviceMesh("cpu", [[0, 1], [2, 3]], mesh_dim_names=("replicate", "shard"))
        four = dist.new_group([0, 1, 2, 3])
        torch.manual_seed(0)
        model = nn.Sequential(nn.Linear(4, 7).requires_grad_(False), nn.BatchNorm1d(7), nn.Linear(7, 3)).to(dtype)
        inputs = torch.randn(32, 4, generator=torch.Generator().manual_seed(rank)).to(dtype)
        if rank < 4:
            fully_shard(model[2], mesh=mesh)
            model = torch.compile(fully_shard(model, mesh=mesh), backend="eager")
            model(inputs)  # FSDP2 adds its hooks in the first forward pass.
            site = Site(model, key=KEY, listen=address, process_group=four)
        optimizer = torch.optim.SGD(model.parameters(), 0.2)

        def train():
            optimizer.zero_grad()
            (loss := (model(inputs) - 2).square().mean()).backward()
            optimizer.step()
            return loss.item()

        losses = [train() for _ in range(20 * (rank < 4))]
        dist.barrier()
        if rank == 4:
            site = Site(model, key=KEY, peers=[address], process_group=alone)
        losses += [train() for _ in range(10)]
        with torch.no_grad():
            model.eval()(inputs)
        site.finish()
        return losses[0], whole(model), [*model.buffers()]

    losses, finals, buffers = zip(*run(5, work))
    assert losses[4] < losses[0] / 10
    assert_same([finals, buffers], [(finals[0],) * 5, (buffers[0],) * 5], 0)


@pytest.mark.second_stage
def test_a_sharded_site_can_exit_while_a_newcomer_waits_for_its_weights():
    address = free_address()

    def work(rank):
        group = [dist.new_group(ranks) for ranks in ([0, 1], [2])][rank // 2]
        if rank < 2:
            Site(parallel(Vector(1), 2, group), key=KEY, listen=address, process_group=group)
            time.sleep(1)
        else:
            with pytest.raises(PeerError):
                Site(Vector(), key=KEY, peers=[address], process_group=group, timeout=2)

    run(3, work, timeout=20)


def test_ranks_that_nothing_keeps_equal_are_refused_at_the_start_or_once_they_differ():
    address = free_address()

    def work(rank):
        with pytest.raises(ValueError, match=r"rank 1 has other weights.*DistributedDataParallel"):
            Site(Vector(rank), key=KEY, listen=address)
        model = Vector()
        Site(model, key=KEY, listen=address)
        with pytest.raises(ValueError, match="other weights"):
            step(model, torch.optim.SGD(model.parameters(), 0.05), rank, lambda z: z)

    run(3, work)
