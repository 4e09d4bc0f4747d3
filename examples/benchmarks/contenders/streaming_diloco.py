"""Streaming DiLoCo (Douillard et al., 2025), as a rival. torchft's sends low-bit messages only on a GPU.

The model is synchronized in staggered fragments while training goes on. A fragment's outer gradient is averaged in a
few bits, an outer Nesterov step moves the shared weights, and each rank then goes half of the way to those. Fragments
leave by the clock and merge on arrival, so each rank takes its own number of steps, and none ever waits.
"""

import time
from collections import deque
from concurrent.futures import Future, ThreadPoolExecutor

import torch
import torch.distributed as dist
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from torch_gradpush.numerics.quantizer import BLOCK, Quantizer

_LANES = 2
"""Fragments in flight, so that the link has work while one waits for a step."""


class StreamingDiLoCo:
    """Around ``inner``. A cycle through all the fragments takes ``seconds``, or as long as the links need."""

    def __init__(
        self,
        inner: torch.optim.Optimizer,
        seconds: float = 0.0,
        fragments: int = 4,
        bits: int = 4,
        outer_lr: float = 0.8,
        momentum: float = 0.5,
    ) -> None:
        self.zero_grad, self._inner = inner.zero_grad, inner
        params, self._size = inner.param_groups[0]["params"], dist.get_world_size()
        weights = parameters_to_vector(params).detach()
        weights = torch.nn.functional.pad(weights, (0, -len(weights) % (fragments * self._size * BLOCK)))
        vector_to_parameters(weights, params)  # the parameters are now views of it
        self._local = weights.view(fragments, -1)
        self._shared = [fragment.clone() for fragment in self._local]
        self._outer = [torch.optim.SGD([part], outer_lr, momentum, nesterov=momentum > 0) for part in self._shared]
        self._quantizer = Quantizer(bits, self._local.shape[1] // self._size, weights.device)
        self._lanes = [
            (ThreadPoolExecutor(1, initializer=torch.init_num_threads), dist.new_group()) for _ in range(_LANES)
        ]
        self._pending: deque[tuple[int, Future[torch.Tensor]]] = deque()
        self._sent, self._spacing, self._next_at = 0, seconds / fragments, 0.0

    @torch.no_grad()
    def step(self) -> None:
        self._inner.step()
        while self._pending and self._pending[0][1].done():
            fragment, mean = self._pending.popleft()
            self._shared[fragment].grad = mean.result()
            self._outer[fragment].step()
            self._local[fragment].lerp_(self._shared[fragment], 0.5)
        while len(self._pending) < _LANES and time.monotonic() >= self._next_at:
            fragment, (thread, group) = self._sent % len(self._shared), self._lanes[self._sent % _LANES]
            change = self._shared[fragment] - self._local[fragment]
            self._pending.append((fragment, thread.submit(self._average, change, group, self._sent)))
            self._sent, self._next_at = self._sent + 1, time.monotonic() + self._spacing

    def _average(self, change: torch.Tensor, group: dist.ProcessGroup, serial: int) -> torch.Tensor:
        """Each rank averages one part in float32 and hands it out, which sends as much as a ring all-reduce."""
        quantizer, signs = self._quantizer, self._quantizer.signs(str(serial))

        def swap(rows: torch.Tensor) -> torch.Tensor:
            dist.all_to_all_single(received := torch.empty_like(rows), rows, group=group)
            return quantizer.decode(received, signs, torch.float32)

        part = swap(quantizer.encode(change.view(self._size, -1), signs)).mean(0, keepdim=True)
        return swap(quantizer.encode(part, signs).repeat(self._size, 1)).flatten()
