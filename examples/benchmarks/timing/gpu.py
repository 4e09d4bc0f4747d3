"""What a site's exchanges cost a GPU that really trains, and how much of a link they fill.

One site trains, and reads its loss in each step. Its neighbours only keep its pace, each on a GPU of its own if there
is one, and otherwise on the CPU, whose speed then limits the traffic. On the CPU the models are tiny, for a dry run.
"""

import argparse
import socket
import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
import torch.distributed as dist
from harness.relay import Relay

from timing.costs import measure
from torch_gradpush import Site
from torch_gradpush.key import new_key

Workload = tuple[torch.nn.Module, Callable[[], torch.Tensor]]


def _language_model(model: torch.nn.Module, batch: int, length: int) -> Workload:
    tokens = torch.randint(model.config.vocab_size, (batch, length))
    return model, lambda: model(tokens, labels=tokens, use_cache=False).loss


def _gpt2(is_tiny: bool, dtype: torch.dtype = torch.float32) -> Workload:
    from transformers import GPT2Config, GPT2LMHeadModel

    sizes = {"n_embd": 128, "n_head": 2, "n_layer": 1, "vocab_size": 20_000, "bos_token_id": 0, "eos_token_id": 0}
    model = GPT2LMHeadModel(GPT2Config(**sizes if is_tiny else {})).to(dtype)
    return _language_model(model, *(1, 8) if is_tiny else (16, 1024))


def _lora(is_tiny: bool) -> Workload:
    from peft import LoraConfig, get_peft_model
    from transformers import LlamaConfig, LlamaForCausalLM

    width, inner, layers, vocabulary = (128, 256, 2, 100) if is_tiny else (2048, 5632, 22, 32_000)
    config = LlamaConfig(
        vocab_size=vocabulary,
        hidden_size=width,
        intermediate_size=inner,
        num_hidden_layers=layers,
        num_key_value_heads=4,
    )
    model = get_peft_model(LlamaForCausalLM(config).bfloat16(), LoraConfig(r=16, target_modules="all-linear"))
    return _language_model(model, *(1, 8) if is_tiny else (4, 512))


def _resnet(is_tiny: bool) -> Workload:
    from torchvision.models.resnet import Bottleneck, ResNet

    model = ResNet(Bottleneck, [1] * 4 if is_tiny else [3, 4, 6, 3], width_per_group=8 if is_tiny else 64)
    images = torch.randn((2, 3, 32, 32) if is_tiny else (128, 3, 224, 224)).to(memory_format=torch.channels_last)
    labels = torch.randint(1000, images.shape[:1])
    return model.to(memory_format=torch.channels_last), lambda: torch.nn.functional.cross_entropy(model(images), labels)


class Case(NamedTuple):
    """``mbit`` is the site's upload, of which each neighbour gets an equal share."""

    build: Callable[[bool], Workload]
    mbit: float
    neighbours: int = 1
    tracking: bool = False
    settling: float = 1.0
    """How long the sites run before they are timed, as a multiple of the time for that."""


CASES = {
    "GPT-2 small": Case(_gpt2, 100),
    "GPT-2 small, three neighbours": Case(_gpt2, 1000, 3),
    "GPT-2 small in bfloat16": Case(partial(_gpt2, dtype=torch.bfloat16), 100),
    "GPT-2 small with `tracking=True`": Case(_gpt2, 100, tracking=True),
    "GPT-2 small, from its first step": Case(_gpt2, 20, settling=0),
    "ResNet-50": Case(_resnet, 300),
    "LoRA on 1.1B parameters, three neighbours": Case(_lora, 1000, 3),
}


def _step_seconds(step: Callable[[], None], seconds: float) -> float:
    count, start = 0, time.perf_counter()
    while not count or time.perf_counter() < start + seconds:
        step()
        count += 1
    return (time.perf_counter() - start) / count


def _train(case: Case, device: str, seconds: float, enter: Callable[..., Site]) -> list[float]:
    with torch.device(device):
        model, loss = case.build(device == "cpu")
    trained = torch.nn.ParameterList(param for param in model.parameters() if param.requires_grad)
    optimizer = torch.optim.AdamW(trained, 1e-4, fused=True)

    def step() -> None:
        with torch.autocast(device, torch.bfloat16, enabled=device != "cpu"):
            value = loss()
        value.backward()
        value.item()
        optimizer.step()
        optimizer.zero_grad()

    _step_seconds(step, seconds / 4)
    alone = _step_seconds(step, seconds / 2)
    with socket.create_server(("127.0.0.1", 0)) as unused:
        port = unused.getsockname()[1]
    # Sites that start equal send no copy, which would take minutes on the slow link.
    dist.broadcast_object_list([port, alone, [param.detach().cpu() for param in trained]])
    site = enter(trained, listen=f"127.0.0.1:{port}")
    _step_seconds(step, case.settling * seconds)
    dist.barrier()
    together = _step_seconds(step, seconds)
    dist.barrier()
    site.close()
    return [alone, together]


def _keep_pace(case: Case, device: str, rank: int, enter: Callable[..., Site]) -> list[float]:
    dist.broadcast_object_list(news := [None] * 3)
    port, pace, weights = news
    place = f"cuda:{rank}" if device == "cuda" and rank < torch.cuda.device_count() else "cpu"
    params = torch.nn.ParameterList(tensor.to(place, torch.float32) for tensor in weights)
    params[-1].grad = torch.randn_like(params[-1])
    optimizer, relay = torch.optim.SGD(params, 1e-4), Relay(port, 1e6 * case.mbit / case.neighbours)
    site, marks = enter(params, peers=[relay.address]), []
    for _ in ("settling", "timed"):
        barrier = dist.barrier(async_op=True)
        while not barrier.is_completed():
            due = time.perf_counter() + pace
            optimizer.step()
            while time.perf_counter() < due and not barrier.is_completed():
                time.sleep(0.001)
        marks.append((relay.bits[1], time.perf_counter()))
    site.close()
    return [later - earlier for earlier, later in zip(*marks)]


def _run(case: Case, device: str, seconds: float, key: str, rank: int) -> list[float]:
    alone, _ = dist.new_subgroups(1)
    enter = partial(Site, key=key, process_group=alone, min_sites=1 + case.neighbours, tracking=case.tracking)
    return _keep_pace(case, device, rank, enter) if rank else _train(case, device, seconds, enter)


def row(name: str, device: str, seconds: float = 8) -> str:
    case = CASES[name]
    (alone, together), *links = measure(1 + case.neighbours, None, partial(_run, case, device, seconds, new_key()), 2)
    mbit = sum(bits / span for bits, span in links) / 1e6
    return (
        f"| {name} | {1e3 * alone:.0f} | {together / alone:.3f} | {case.mbit} | {mbit:.1f} | {mbit / case.mbit:.0%} |"
    )


def report(args: argparse.Namespace) -> str:
    head = f"| on {args.device} | ms of a step alone | step against that | link, Mbit/s | sent, Mbit/s | link in use |"
    return "\n".join([head, "|---|" + "--:|" * 5, *(row(name, args.device) for name in CASES)])
