"""DDP set-ups that get a warning or a refusal."""

import pytest
import torch
from problem import LOCAL_BUFFERS, make_model, recorded_warnings, train, with_hook
from ranks import run
from torch import nn
from torch.distributed.algorithms import Join
from torch.nn.parallel import DistributedDataParallel

from torch_gradpush import GradientPush


def test_set_ups_that_defeat_the_purpose_get_one_warning_each():
    def messages_of(rank, model, params, wrap):
        optimizer = GradientPush(params, 0.1)
        with recorded_warnings() as messages:
            train(wrap(model, optimizer), optimizer, rank, 3)
        return messages

    def work(rank):
        model = make_model()
        (message,) = messages_of(rank, model, model.parameters(), lambda model, _: DistributedDataParallel(model))
        assert "still all-reduces" in message
        model = make_model()
        (message,) = messages_of(rank, model, model[0].parameters(), with_hook)
        assert "nothing synchronizes 2.weight, 2.bias" in message
        model = make_model().append(nn.BatchNorm1d(2).double())
        (message,) = messages_of(rank, model, model.parameters(), with_hook)
        assert f"{LOCAL_BUFFERS}=False" in message
        model = make_model().append(nn.BatchNorm1d(2).double())
        assert not messages_of(
            rank, model, model.parameters(), lambda *both: with_hook(*both, **{LOCAL_BUFFERS: False})
        )

    run(2, work)


def test_dynamo_s_python_reducer_is_refused():
    def work(rank):
        from torch._dynamo import config

        # In torch 2.6, the plain setting leaves an uncompiled model with the usual reducer.
        config.optimize_ddp = "python_reducer" + "_without_compiled_forward" * (torch.__version__ < "2.7")
        model = make_model()
        optimizer = GradientPush(model.parameters(), 0.1)
        with pytest.raises(RuntimeError, match="python_reducer"):
            train(with_hook(model, optimizer), optimizer, rank, 1)

    run(2, work)


def test_ddp_join_is_refused():
    def work(rank):
        model = make_model()
        optimizer = GradientPush(model.parameters(), 0.1)
        ddp = with_hook(model, optimizer)
        with pytest.raises(RuntimeError, match=r"optimizer\.join"):
            Join([ddp, optimizer])
        with pytest.raises(RuntimeError, match=r"optimizer\.join"), Join([ddp]):
            train(ddp, optimizer, rank, 1)

    run(2, work)
