"""Whatever a newcomer does, and whenever it comes, the job is none the worse."""

import time

import pytest
import torch
from churn import Fleet, minimise
from problem import assert_same

from torch_gradpush import Elastic, GradientPush, load_checkpoint, save_checkpoint
from torch_gradpush.job.state import changes
from torch_gradpush.job.state_transfer import StateTransfer


@pytest.mark.second_stage
def test_a_lone_rank_outlasts_newcomers_that_hang_or_load_a_checkpoint(tmp_path):
    url = f"file://{tmp_path}/store"

    def newcomer(misbehave):
        def work(log):
            model = torch.nn.ParameterList([torch.zeros(2)])
            model.register_buffer("mark", torch.zeros(()))
            optimizer = GradientPush(model.parameters(), 0.03, backend=Elastic(url), timeout=1.5)
            optimizer.connect(model)
            try:
                misbehave(model, optimizer)
                optimizer.step()
            except RuntimeError as error:
                log(told=str(error))

        return fleet.start(work)

    with Fleet(tmp_path) as fleet:
        first = fleet.start(minimise(url, 1, timeout=1.5))
        fleet.until_together([first])
        for misbehave, cause in (
            (lambda *_: time.sleep(3.5), "first step within the timeout"),
            (lambda *both: load_checkpoint(tmp_path, *both), "only if that returns 0"),
            (lambda _, optimizer: optimizer.load_state_dict(optimizer.state_dict()), "only if that returns 0"),
        ):
            (host := newcomer(misbehave)).process.join(30)
            assert cause in host.last("told")
            fleet.until_together([first])


@pytest.mark.parametrize("options", [{"delay": 1}, {"period": "auto"}], ids=["lock-step", "auto"])
@pytest.mark.second_stage
def test_collectives_line_up_anywhere_in_the_loop_and_a_late_snapshot_pulls_nothing_back(options, tmp_path):
    """Every step adds 1 to every number, so the model tells the time."""

    def work(log):
        load = StateTransfer.load_snapshot
        StateTransfer.load_snapshot = lambda *arguments: (time.sleep(1), load(*arguments))
        model = torch.nn.ParameterList([torch.zeros(2000)])
        backend = Elastic(f"file://{tmp_path}/store", 2)
        optimizer = GradientPush.wrap(torch.optim.SGD(model.parameters(), 1), backend=backend, wire_bits=2, **options)
        log(joined=optimizer.connect(model), start=model[0].mean().item())
        optimizer.synchronize(model)
        for step in optimizer.job_steps(10**6, every=1):
            optimizer.consensus_gap()
            if step % 5 == 0:
                save_checkpoint(tmp_path / "saved", model, optimizer)
            model[0].grad = -torch.ones(2000)
            optimizer.step()
            optimizer.synchronize(model)
            log(step=step, size=optimizer.world_size, z=model[0].mean().item())

    with Fleet(tmp_path) as fleet:
        hosts = [fleet.start(work), fleet.start(work)]
        for _ in range(2):
            fleet.until_together(hosts)
            hosts.append(newcomer := fleet.start(work))
            fleet.until(lambda newcomer=newcomer: len(newcomer.entries("step")) > 6)
            assert abs(newcomer.last("start") - newcomer.last("joined")) < 5  # the snapshot is a second old
        assert not any(host.last("error") for host in hosts)
    first, last = ({entry["step"]: entry["z"] for entry in host.entries("z")} for host in (hosts[0], hosts[-1]))
    assert all(first[step] == last[step] for step in sorted(first.keys() & last.keys())[1:])
    assert all(abs(z - step) < 3 for step, z in first.items())


def test_one_that_comes_as_the_job_ends_is_told_so(tmp_path):
    url = f"file://{tmp_path}/store"

    def stop_once_it_has_come(step, model, optimizer):
        while step > 1 and optimizer._node.backend.admission.to_serve is None:
            time.sleep(0.01)
        if step > 1:
            raise ValueError("the end")

    with Fleet(tmp_path) as fleet:
        first = fleet.start(minimise(url, 0, each_step=stop_once_it_has_come))
        fleet.until(lambda: first.last("step"))
        (late := fleet.start(minimise(url, 0))).process.join(30)
        assert "the job ended" in late.last("error") and late.last("joined") is None


def test_an_update_gives_the_new_state_from_the_old_in_a_quarter_of_the_bytes():
    torch.manual_seed(0)
    old = {"moved": torch.randn(40, 100), "same": [torch.randn(2000)], "grown": torch.zeros(2000), "step": 1}
    old |= {"counts": torch.zeros(2000, dtype=torch.int64), "small": (torch.zeros(3),), "moment": torch.zeros(2000)}
    new = old | {"moved": old["moved"] + torch.randn(40, 100) / 10, "grown": torch.randn(3000), "step": 2}
    new |= {"counts": torch.arange(2000), "small": (torch.randn(3),), "added": torch.randn(2000)}
    update = changes.between(old, changes.as_before(new | {"moment": torch.ones(2000)}, {"moment": old["moment"]}, ""))
    assert next(iter(update["moved"].values())).nbytes < 0.27 * new["moved"].nbytes and isinstance(
        update["same"][0], str
    )
    result = changes.apply(update, old)
    assert (result.pop("moved") - new.pop("moved")).std() < 0.002
    assert_same(result, new, 0)
