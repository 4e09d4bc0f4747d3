"""``gradpush check``."""

import contextlib
import io
import time

import pytest
import torch
from ranks import DEVICES, Ranks, as_torchrun_would, run

from torch_gradpush.backends.gloo.transport import transfers
from torch_gradpush.check.speed import suggest
from torch_gradpush.cli import main


def check(rank, *flags):
    as_torchrun_would(rank)
    with contextlib.redirect_stdout(output := io.StringIO()):
        return main(["check", *flags]), output.getvalue()


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.second_stage
def test_it_passes_on_sound_ranks(device):
    statuses, outputs = zip(*run(3, lambda rank: check(rank, f"--device={device}"), device=device))
    assert statuses == (0, 0, 0) and outputs[0].count(" pass\n") == 12 and "Mbit/s" in outputs[0] and not outputs[1]


def test_it_fails_on_a_transport_that_alters_shares():
    def work(rank):
        take = transfers.Arrivals.take

        def take_damaged(arrivals):
            arrivals.inbox.values[0, 100:101] += rank == 2  # which spares the short messages that are no shares
            take(arrivals)

        transfers.Arrivals.take = take_damaged
        return check(rank, "--device=cpu")

    statuses, outputs = zip(*run(3, work))
    assert statuses == (1, 1, 1) and outputs[0].count("FAIL") == 9  # quantized and asynchronous modes differ


@pytest.mark.second_stage
def test_it_ends_when_a_rank_hangs_outside_its_own_timeouts():
    def work(rank):
        torch.distributed.all_reduce = lambda *_: time.sleep(100)
        check(rank, "--device=cpu", "--timeout=3")

    with Ranks(3, work) as ranks:
        for process in ranks.processes:
            process.join(20)
            assert process.exitcode == 1


def test_the_advice_follows_the_time_that_a_transfer_takes(capsys):
    assert "plain DDP" in suggest(0.05, 0.01) and suggest(0.9, 0.1).startswith("delay=1")
    assert suggest(100, 7.2) == 'period="auto", wire_bits=2. The model then crosses in about 7 step(s)'
    assert suggest(2, 3) == 'period="auto". The model then crosses in about 2 step(s)'  # the coder is the slower
    assert main(["check"]) == 2 and "torchrun" in capsys.readouterr().err
