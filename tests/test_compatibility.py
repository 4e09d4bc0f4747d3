"""Every cell of the table in docs/compatibility.md. A row's cases are found by the start of its first cell."""

import copy
import gc
import pickle
import re
from collections import defaultdict
from functools import partial
from pathlib import Path

import pytest
import schedulefree
import torch
import torch.distributed as dist
from front_ends import FRONT_ENDS, GDP, SITE, Job, Net
from problem import recorded_warnings, with_hook
from ranks import run
from torch import nn
from torch.distributed.algorithms import Join
from torch.nn.parallel import DistributedDataParallel
from torch.nn.utils import prune
from torch.optim import SGD, Adam, AdamW

from torch_gradpush import Preemption, load_checkpoint, save_checkpoint

_PAGE = (Path(__file__).parent.parent / "docs" / "compatibility.md").read_text()
_HEADER, _, *_ROWS = (
    [cell.strip() for cell in row.split("|")[1:7]] for row in re.findall(r"^(?:\|.*?){8}$", _PAGE, re.M)
)
TABLE = {row[0]: dict(zip(_HEADER[1:], row[1:])) for row in _ROWS}
CASES = defaultdict(list)


def case(row, says=None, each=None):
    """``says`` matches the warning or the refusal. With ``each``, the function is run for each of those values."""

    def register(function):
        for variant in [function] if each is None else [partial(function, value) for value in each]:
            CASES[row].append((variant, says))
        return function

    return register


def pull_to_rank(extra):
    return 0.1 * sum((param - dist.get_rank()).abs().square().mean() for param in extra.parameters() if param.numel())


@case(
    "Momentum",
    each=[partial(SGD, lr=0.1, momentum=0.5, foreach=True), partial(Adam, lr=0.1), partial(AdamW, lr=0.1, fused=True)],
)
def _(make, job):
    job.start(make=make).train(120).finish()


@case("LR schedulers")
def _(job):
    scheduler = torch.optim.lr_scheduler.LinearLR(job.start().optimizer, 0.1, total_iters=5)
    job.train(step=lambda: (job.step(), scheduler.step())).finish()


@case("Closures")
def _(job):
    optimizer, calls = job.start().optimizer, []
    optimizer.register_step_post_hook(lambda *_: calls.append("step"))
    optimizer.register_state_dict_post_hook(lambda *_: calls.append("state"))
    job.train(step=lambda: optimizer.step(lambda: (optimizer.zero_grad(), job.loss().backward()))).finish()
    optimizer.state_dict()
    assert calls == ["step"] * 80 + ["state"]


@case("Copies and pickles")
def _(job):
    both = job.start().train(4).model, job.optimizer
    copies = [copy.deepcopy(both), pickle.loads(pickle.dumps(both))]
    before = job.loss().item()
    job.train().finish()
    assert [model(job.inputs).item() for model, _ in copies] == [before] * 2


@case("`add_param_group`")
def _(job):
    net = Net(nn.Linear(2, 2), pull_to_rank)
    job.start(net, params=net.extra.parameters()).train(4).optimizer.add_param_group({"params": [net.head.weight]})
    job.train().finish()


@case("`load_state_dict`")
def _(job):
    saved = [(item, copy.deepcopy(item.state_dict())) for item in (job.start().model, job.optimizer)]
    job.train(8)
    for item, state in saved:
        item.load_state_dict(state)
    job.train().finish()


def _grow(net):
    net.extra.bias.data, net.extra.bias.grad = torch.zeros(5), None


@case("Casting", "moved, cast or reshaped", each=[Net.double, _grow])
def _(change, job):
    change(job.start(Net(nn.Linear(2, 2), pull_to_rank)).train(4).net)
    job.train().finish()


@case("Replacing", "'extra.weight' was .*added")
def _(job):
    job.start(Net(nn.Linear(2, 2), pull_to_rank)).train(4).net.extra = nn.Linear(2, 2)
    job.optimizer.param_groups[0]["params"][1:] = job.net.extra.parameters()
    job.train().finish(is_all_shared=job.front_end not in (GDP, SITE))


@case("Unfreezing", "was frozen")
def _(job):
    job.start(Net(nn.Linear(2, 2).requires_grad_(False), pull_to_rank)).train(4).net.requires_grad_()
    job.train().finish(is_all_shared=not job.site)


@case("`GradScaler`")
def _(job):
    scaler, factors = torch.amp.GradScaler("cpu"), iter([1] * job.rank + [torch.inf] + [1] * 80)

    def step():
        job.optimizer.zero_grad()
        scaler.scale(job.loss() * next(factors)).backward()
        scaler.step(job.optimizer)
        scaler.update()

    job.start().train(step=step).finish()


@case("Clipping")
def _(job):
    def step():
        job.optimizer.zero_grad()
        for _ in range(2):
            job.loss().backward()
        nn.utils.clip_grad_norm_(job.net.parameters(), 1.0)
        job.optimizer.step()

    job.start().train(step=step).finish()


@case("Unused")
def _(job):
    convolution = nn.Conv2d(2, 2, 2).to(memory_format=torch.channels_last)
    odd = nn.ParameterList([convolution.weight, torch.zeros(0), torch.randn(3, 2).T])
    extra = nn.ModuleList([nn.ModuleList([convolution, odd]), nn.Linear(2, 2)])
    job.start(Net(extra, lambda extra: pull_to_rank(extra[0]))).train().finish()


@case("Sparse")
def _(job):
    others = nn.ParameterList([torch.randn(2, dtype=torch.cfloat), torch.randn(2, dtype=torch.double)])
    extra = nn.ModuleList([nn.Embedding(3, 2, sparse=True), others])
    net = Net(extra, lambda extra: extra[0](torch.tensor(job.rank)).square().mean() + pull_to_rank(extra[1]))
    job.start(net).train().finish()


@case("bf16", "rounds small ones away", each=[torch.bfloat16, torch.float16])
def _(dtype, job):
    job.start(Net().to(dtype)).train().finish()


@case("BatchNorm")
def _(job):
    pruned = prune.l1_unstructured(nn.Linear(2, 2), "weight", 0.5)
    observer = torch.ao.quantization.MinMaxObserver()
    extra = nn.Sequential(nn.utils.spectral_norm(nn.Linear(2, 2)), pruned, nn.BatchNorm1d(2), observer)
    # An observer may resize its buffers, so each site keeps its own.
    job.start(Net(extra, lambda extra: 0.01 * extra(torch.randn(4, 2)).square().mean())).train()
    job.finish(is_all_shared=not job.site)


@case("`_ddp_params", "to_ignore")
def _(job):
    width = 2 + job.rank
    net = Net(nn.BatchNorm1d(width), lambda extra: (extra.weight - job.rank).square().sum())
    net._ddp_params_and_buffers_to_ignore = [f"extra.{key}" for key in net.extra.state_dict()]
    net.extra.running_mean.fill_(job.rank)
    job.start(net).train().finish(is_all_shared=False)
    assert (net.extra.running_mean == job.rank).all()
    assert (net.extra.weight - job.rank).abs().max() < 1e-3


@case("Masks")
def _(job):
    job.start().train(step=lambda: (job.step(), job.net.head.weight.data.clamp_(0, 1))).finish()


@case("`torch.compile`")
def _(job):
    job.model = torch.compile(job.start().model, backend="eager", fullgraph=True)
    job.train().finish()


@case("DataLoader")
def _(job):
    job.start().train(4)
    batches = iter(torch.utils.data.DataLoader(range(80), num_workers=1, multiprocessing_context="fork"))
    job.train(step=lambda: (next(batches), job.step())).finish()


@case("Evaluating")
def _(job):
    job.start().train(20)
    with torch.no_grad():
        assert job.rank or job.loss() < 1
    job.train().finish()


@case("A collective in every step", "each step holds")
def _(job):
    job.start().train(step=lambda: (job.step(), dist.all_reduce(torch.ones(1)))).finish()


@case("Different numbers")
def _(job):
    with job.start().join():
        job.train(150 + 10 * job.rank, together=False)
    job.finish()


@case("Several optimizers")
def _(job):
    net = Net(nn.Linear(2, 2), pull_to_rank)
    job.start(net, params=net.head.parameters())
    second = job.new_optimizer(net.extra.parameters())
    job.train(step=lambda: (job.step(), second.step(), second.zero_grad()))
    job.finish(is_all_shared=job.front_end in (GDP, SITE))


@case("Wrapping the same")
def _(job):
    job.start()
    Job(job.front_end, job.rank).start(job.net)  # This one is dropped at once.
    others = [Job(job.front_end, job.rank).start(job.net) for _ in range(3)]
    job.train(step=lambda: [each.step() for each in (job, *others)])
    others[-1].finish()


@case("`save_checkpoint`", "With Site, save")
def _(job):
    job.start()
    with Preemption(job.optimizer) as preemption:
        job.train(step=lambda: (job.step(), preemption.should_stop()))
    save_checkpoint(job.folder, job.model, job.optimizer)
    resumed = Job(job.front_end, job.rank).start()
    load_checkpoint(job.folder, resumed.model, resumed.optimizer)
    resumed.finish()


def hooked(job, net=None, params=None, **settings):
    job.model = with_hook(job.start(net, params=params).net, job.optimizer, **settings)
    return job


@case("DDP with the [hook]", each=[{"static_graph": True}, {"gradient_as_bucket_view": True, "bucket_cap_mb": 1e-5}])
def _(settings, job):
    hooked(job, Net(nn.Linear(2, 2), pull_to_rank), **settings).train().finish()


@case("DDP with the hook and `find", "makes all ranks wait", each=[True, False])
def _(finds_unused, job):
    net = Net() if finds_unused else Net(nn.BatchNorm1d(2, affine=False))
    hooked(job, net, find_unused_parameters=finds_unused).train().finish()


@case("DDP with the hook, and", "nothing synchronizes extra")
def _(job):
    net = Net(nn.Linear(2, 2), pull_to_rank)
    hooked(job, net, net.head.parameters()).train(4)


@case("DDP with the hook under", "python_reducer")
def _(job):
    from torch._dynamo import config

    # In torch 2.6, the plain setting leaves an uncompiled model with the usual reducer.
    config.optimize_ddp = "python_reducer" + "_without_compiled_forward" * (torch.__version__ < "2.7")
    hooked(job).train(1)


@case("DDP without the hook", "still all-reduces")
def _(job):
    wrapper, job.model = job.start().model, DistributedDataParallel(job.model, process_group=job.own_group)
    job.train()
    job.model = wrapper
    job.finish()


@case("torch's `Join`", r"optimizer\.join")
def _(job):
    with Join([job.start().model if job.front_end == GDP else hooked(job).model]):
        job.train(150 + 10 * job.rank, together=False)
    job.finish()


@case("Training a copy", "belongs to a copy")
def _(job):
    job.model = copy.deepcopy(job.start().model)
    job.optimizer = job.new_optimizer(job.model.parameters())
    job.train(4)


@case("Training a copy", "still gossip")
def _(job):
    job.start().train(4).train(20, lambda: (job.net(job.inputs).backward(), job.optimizer.step()))


@case("Updates by hand", "no optimizer step")
def _(job):
    weight = job.start().net.head.weight
    job.train(4, lambda: (job.loss().backward(), weight.data.sub_(0.01 * weight.grad)))


class Master(torch.optim.Optimizer):
    def __init__(self, params):
        super().__init__(params, {"lr": 0.02})

    @torch.no_grad()
    def step(self, closure=None):
        for param in self.param_groups[0]["params"]:
            param.copy_(self.state[param].setdefault("weights", param.clone()).sub_(param.grad, alpha=0.02))


@case("Optimizers with master", "Master steers")
def _(job):
    net = Net(nn.Linear(8, 8), lambda extra: (extra(torch.randn(4, 8)) - job.rank).square().mean())
    job.start(net, Master).train(140)


@case("Schedule-free", "schedule-free")
def _(job):
    job.start(make=schedulefree.AdamWScheduleFree).train(1)


@case("LBFGS", "LBFGS cannot be|differentiable", each=[torch.optim.LBFGS, partial(SGD, differentiable=True)])
def _(make, job):
    job.start(make=make).optimizer.step(lambda: job.loss().backward())


@case("Optimizers that run collectives", "Owners runs collectives.*Site")
def _(job):
    class Owners(SGD):
        def step(self, closure=None):
            super().step(closure)
            dist.broadcast(torch.ones(1), group=job.own_group, group_src=0)

    job.start(make=partial(Owners, lr=0.2)).train().finish()


@case("`ZeroRedundancyOptimizer`", "ZeroRedundancyOptimizer cannot be.*Site")
def _(job):
    from torch.distributed.optim import ZeroRedundancyOptimizer

    job.start(make=lambda params: ZeroRedundancyOptimizer(params, SGD, job.own_group, lr=0.2)).train().finish()


@case("`PostLocalSGDOptimizer`", "PostLocalSGDOptimizer cannot be")
def _(job):
    from torch.distributed.algorithms.model_averaging.averagers import PeriodicModelAverager
    from torch.distributed.optim import PostLocalSGDOptimizer

    averager = PeriodicModelAverager(4, process_group=job.own_group)
    job.start(make=lambda params: PostLocalSGDOptimizer(SGD(params, 0.2), averager)).train().finish()


@case("FSDP2", "whole replica")
def _(job):
    from torch.distributed.device_mesh import DeviceMesh
    from torch.distributed.fsdp import fully_shard

    mesh = DeviceMesh.from_group(job.own_group or dist.group.WORLD, "cpu")
    job.start(fully_shard(Net(), mesh=mesh)).train().finish(is_all_shared=False)


def check(status, function, says, job):
    with recorded_warnings() as messages:
        if status == "refused":
            with pytest.raises((ValueError, RuntimeError, TypeError), match=says):
                function(job)
        else:
            function(job)
    # A set-up that has a warning of its own may also be told what follows from it.
    found = [message for message in messages if status == "warns" and re.search(says, message)]
    others = [message for message in messages if message not in found and not (found and "each step holds" in message)]
    assert (bool(found), others) == (status == "warns", []) and len({*found}) == len(found), messages


def test_every_row_has_cases_and_every_case_a_row():
    assert _HEADER[1:] == FRONT_ENDS
    assert {status for row in TABLE.values() for status in row.values()} == {"works", "warns", "refused", ""}
    assert sorted(feature for row in CASES for feature in TABLE if feature.startswith(row)) == sorted(TABLE)
    assert len(CASES) == len(TABLE)


@pytest.mark.second_stage
@pytest.mark.parametrize("row", CASES)
def test_the_row_holds(row, tmp_path):
    (statuses,) = (cells for feature, cells in TABLE.items() if feature.startswith(row))
    cases = CASES[row]

    def work(rank):
        for front_end, status in statuses.items():
            for function, says in cases if status else ():
                torch.manual_seed(0)
                job = Job(front_end, rank, tmp_path / front_end)
                try:
                    check(status, function, says, job)
                except BaseException as error:
                    raise AssertionError(f"{front_end} {status}") from error
                dist.barrier()
                if job.site:
                    job.site.close()
                del job
                gc.collect()

    run(3, work, timeout=120)
