"""One site's script, with real tensors and a real optimizer, on a machine of a given speed."""

import asyncio
import contextlib
import math
import random
from collections import deque
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch

from simulator.links import PORT, Host
from simulator.loop import Process
from torch_gradpush.options import AUTO, Options
from torch_gradpush.pairwise.parameters.local_ranks import LocalRanks
from torch_gradpush.pairwise.parameters.shared import SharedParameters
from torch_gradpush.site.ending import Stage
from torch_gradpush.site.member import Member, Place
from torch_gradpush.site.model import SharedModel

TIMEOUT = 10.0
_ENCODING, _MIXING = 0.4, 0.6
"""The shares of an exchange's arithmetic. The asking end mixes in a job of its own."""


@dataclass
class Script:
    """What a site does, and on what machine."""

    name: str
    listens: bool = False
    peers: tuple[str, ...] = ()
    """The names of the sites to dial."""
    model: Any = field(default=None, repr=False)
    """By default, one vector of zeros."""
    gradient: Any = field(default=lambda z: None, repr=False)
    """A function of a parameter's values."""
    optimizer: Any = field(default=partial(torch.optim.SGD, lr=0.05), repr=False)
    steps: float = math.inf
    over_job_steps: bool = False
    every: int | None = None
    ends_with: str = "finish"
    """Or ``close``. With ``nothing``, the process lives on as a notebook's does."""
    start: int = 0
    min_sites: int = 1
    options: dict[str, Any] = field(default_factory=dict)
    """``Site``'s other options."""
    step_seconds: float = 0.05
    up: float = 1e8
    down: float = 1e8
    delay: float = 0.002
    """The seconds from this host to the middle of the network."""
    elements_a_second: float = 1e8
    """How fast the host quantizes."""
    device_lag: int = 0
    """The steps by which the device runs behind the host."""


class SimulatedSite:
    """Runs a ``script``. ``outcome`` ends as ``finished``, ``closed``, ``killed``, ``abandoned`` or its error."""

    def __init__(self, script, internet, chance):
        self.script, self.name, self._loop = script, script.name, internet.loop
        self._chance = random.Random(chance.random())
        self.process = Process(self._loop)
        self.model = torch.nn.ParameterList([torch.zeros(300)]) if script.model is None else script.model
        self.optimizer = script.optimizer(self.model.parameters())
        self.host = Host(internet, self.process, script.name, script.listens, script.up, script.down, script.delay)
        shared, ranks = SharedModel(self.model, LocalRanks(None)), LocalRanks(None)
        options = Options.for_wrapping(period=AUTO, **{"wire_bits": 2, "timeout": TIMEOUT} | script.options)
        self.timeout = options.timeout
        parameters = SharedParameters(shared.params, ranks)
        if script.device_lag:
            _slow_down(parameters.device, self._loop, script.device_lag * script.step_seconds)
        self.member = Member(
            shared,
            parameters,
            options,
            Place(script.name, self.host, [f"{peer}:{PORT}" for peer in script.peers]),
            _VirtualRuntime(self._loop, self._chance, script.elements_a_second),
        )
        self.driver = self.member.driver
        self.outcome = self.waiting_since = None
        self.step_times, self.messages = [], []
        """When it took each step; its warnings and log lines."""
        self.began_at, self._pause, self._last_step = self._loop.time(), 0.0, script.steps
        self.process.start(self._run())

    @property
    def z(self):
        return torch.cat([param.detach().flatten().double() for param in self.model.parameters()])

    @property
    def state(self):
        stage = self.member.ending and self.member.ending.stage
        return self.outcome or (stage.name.lower() if stage and stage is not Stage.EXCHANGING else self.member.state)

    @property
    def neighbours(self):
        return {session.theirs.name for session in self.member.network.sessions.values() if session.is_peer_ready}

    def said(self, text):
        return sum(text in message for message in self.messages)

    def kill(self):
        self.outcome, self.waiting_since = self.outcome or "killed", None
        self.process.kill()
        self.host.vanish()

    def freeze(self, seconds):
        """Stop all of its threads."""
        self.process.freeze()
        self._loop.call_outside(self._loop.time() + seconds, self.process.thaw)

    def pause(self, seconds):
        """Hold up its loop before the next step, as an evaluation does."""
        self._pause += seconds

    def end_loop(self):
        self._last_step = 0

    async def _run(self):
        script, member = self.script, self.member
        try:
            await self._wait_out(member.join(script.start, script.min_sites))
            numbers = self.driver.job_steps(script.steps, script.every, None, lambda _: False)
            while len(self.step_times) < self._last_step and (not script.over_job_steps or next(numbers, None)):
                await self._step()
            numbers.close()
            if script.ends_with == "nothing":
                self.outcome = "abandoned"
                return
            if script.ends_with == "finish":
                await self._wait_out(member.finish(len(self.step_times)))
            self.outcome = "finished" if script.ends_with == "finish" else "closed"
        except (RuntimeError, ValueError, FloatingPointError) as error:
            if type(error) is RuntimeError and "loaded weights" not in str(error):
                raise
            self.outcome, self.waiting_since = error, None
        member.close()
        await self.host.main
        self.kill()

    async def _step(self):
        await asyncio.sleep(self.script.step_seconds * self._chance.uniform(0.9, 1.1))
        while self._pause:
            pause, self._pause = self._pause, 0.0
            await asyncio.sleep(pause)
        (group,) = self.optimizer.param_groups
        for param in group["params"]:
            param.grad = self.script.gradient(param.detach())
        self.driver.notice_loads()
        with self.driver.correcting(dict.fromkeys(group["params"], group["lr"]), None, True):
            self.optimizer.step()
        self.step_times.append(self._loop.time())
        await self._wait_out(self.member.step())

    async def _wait_out(self, waits):
        self.waiting_since = self._loop.time()
        with contextlib.closing(waits):
            for seconds in waits:
                await asyncio.sleep(seconds)
        self.waiting_since = None


class _VirtualRuntime:
    """A ``Runtime`` whose worker takes time in proportion to each job's chunk."""

    def __init__(self, loop, chance, elements_a_second):
        self.now, self.random, self._loop, self._speed = loop.time, chance, loop, elements_a_second
        self._free_at, self._is_stopped = 0.0, False

    def submit(self, function, *arguments):
        elements = 0
        if function.__name__ == "_take_answer":
            elements = _MIXING * arguments[0].chunk.length
        elif function.__name__ in ("_send", "encode_on_worker") and isinstance(arguments[0], list):
            elements = sum(item.chunk.length * (1 if item.is_answer else _ENCODING) for item, _ in arguments[0])
        self._free_at = max(self._free_at, self.now()) + elements / self._speed
        self._loop.call_at(self._free_at, self._work, function, arguments)

    def _work(self, function, arguments):
        if not self._is_stopped:
            with torch.inference_mode():
                function(*arguments)

    def paused(self):
        return contextlib.nullcontext()

    def raise_error(self):
        """Do nothing, as a job that fails ends the run."""

    def stop(self):
        self._is_stopped = True


def _slow_down(device, loop, lag):
    """Have the arithmetic done in the step, as for a GPU. Its results reach the host ``lag`` seconds later."""
    on_the_way = deque()

    def fetch(tensors, deliver):
        on_the_way.append((loop.call_later(lag, deliver_oldest), deliver, tensors))

    def deliver_oldest():
        event, deliver, tensors = on_the_way.popleft()
        event.cancel()
        deliver(tensors)

    def wait():
        while on_the_way:
            deliver_oldest()

    device.is_host, device.fetch, device.wait = False, fetch, wait
