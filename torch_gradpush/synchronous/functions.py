"""The paper's two building blocks, as functions on either backend."""

from datetime import timedelta

import torch
import torch.distributed as dist

from ..backends import Backend
from ..backends.buffers import Pool
from ..backends.simulated import Simulated
from ..errors import check_count
from ..job import agreement
from ..job.state import refusals
from ..job.state.groups import device_facts
from ..options import DEFAULT_TIMEOUT, Options
from ..theory import connectivity_period
from ..topology import Topology
from .bucket import Bucket
from .guard import in_range


@torch.no_grad()
def push_sum_average(
    tensor: torch.Tensor,
    rounds: int,
    *,
    topology: Topology | str = "exponential",
    process_group: dist.ProcessGroup | None = None,
    backend: Simulated | None = None,
    timeout: float | timedelta = DEFAULT_TIMEOUT,
) -> torch.Tensor:
    """Estimate the mean of ``tensor`` over the nodes with push-sum. This is collective.

    Args:
        tensor: this node's values.
        rounds: the number of rounds of gossip.
        topology: the graphs to send over, as a name or a ``Topology``.
        process_group: the ranks that take part. None means the default group.
        backend: ``Simulated(nodes=n)`` runs all nodes in this process, along the tensor's first dimension.
        timeout: the seconds to wait for a peer before raising ``PeerError``.

    Returns:
        This node's estimate, as a new tensor.

    Raises:
        FloatingPointError: if the tensor is not finite.

    Example:
        >>> push_sum_average(torch.tensor([1.0, 2.0, 3.0, 6.0]), rounds=2, backend=Simulated(nodes=4))
        tensor([3., 3., 3., 3.])
    """
    estimate = _float_copy(tensor)
    options = Options.checked(topology, timeout, process_group=process_group, backend=backend)
    rounds = check_count("rounds", rounds, 0)
    links = _connect(estimate, "push_sum_average()", rounds, options)
    bucket = Bucket([estimate], nodes=options.nodes)
    bucket.read()
    if rounds and not in_range(bucket):
        raise FloatingPointError("the tensor is not finite, so it has no mean. It was not sent")
    push_sum = bucket.push_sum
    for index in range(rounds):
        push_sum.send(links, links.route(options.topology, index), index, due=index)
        push_sum.apply_rounds(index)
    bucket.write()
    return estimate


def min_consensus(
    tensor: torch.Tensor | float,
    rounds: int | None = None,
    *,
    topology: Topology | str = "exponential",
    process_group: dist.ProcessGroup | None = None,
    backend: Simulated | None = None,
    timeout: float | timedelta = DEFAULT_TIMEOUT,
) -> torch.Tensor:
    """Find the elementwise minimum over the nodes. This is collective.

    In each round, a node takes the least value that it has heard of. With each node's ``mu``,
    ``p = 4 / min_consensus(mu)`` meets the theorem's condition with no coordinator.

    Args:
        tensor: this node's values.
        rounds: the number of rounds of gossip. The default of ``n B`` is always enough.
        topology: the graphs to send over, as a name or a ``Topology``.
        process_group: the ranks that take part. None means the default group.
        backend: ``Simulated(nodes=n)`` runs all nodes in this process, along the tensor's first dimension.
        timeout: the seconds to wait for a peer before raising ``PeerError``.

    Returns:
        The least values that this node has heard of, as a new tensor.

    Raises:
        ValueError: if the tensor is complex or holds a NaN.

    Example:
        >>> min_consensus(torch.tensor([3.0, 1.0, 2.0]), topology="ring", backend=Simulated(nodes=3))
        tensor([1., 1., 1.])
    """
    given = tensor if isinstance(tensor, torch.Tensor) else torch.tensor(tensor, dtype=torch.float64, device="cpu")
    if given.is_complex() or given.isnan().any():
        raise ValueError("complex numbers and NaN have no minimum: pass real numbers")
    options = Options.checked(topology, timeout, process_group=process_group, backend=backend)
    if rounds is not None:
        rounds = check_count("rounds", rounds, 0)
    links = _connect(_float_copy(given), "min_consensus()", rounds, options)
    if rounds is None:
        rounds = links.size * connectivity_period(options.topology, links.size)
    dtype = given.dtype if given.is_floating_point() else torch.int64
    message = Pool(options.nodes, given.numel() // options.nodes, dtype, given.device).take(dtype, given.device)
    message.values.copy_(given.detach().reshape(message.values.shape))
    for index in range(rounds):
        for share in links.push(links.route(options.topology, index), message, minimum=True)():
            torch.minimum(message.values, share.values.to(given.device), out=message.values)
        message.return_borrowed()
    return message.values.view(given.shape).to(given.dtype, copy=True)


def _float_copy(tensor: torch.Tensor) -> torch.Tensor:
    tensor = (tensor if torch.is_tensor(tensor) else torch.as_tensor(tensor, device="cpu")).detach()
    return tensor.clone() if tensor.is_floating_point() or tensor.is_complex() else tensor.double()


def _connect(tensor: torch.Tensor, call: str, rounds: int | None, options: Options) -> Backend:
    """Collective: return a backend, after checking that all ranks have made the same call."""
    if options.elastic:
        raise ValueError(f"{call} needs a fixed set of ranks, so it cannot use an Elastic backend")
    refusals.check_parameter(tensor, options.nodes if options.simulated else None)
    backend = options.open_backend(0)
    group = {"params": [tensor], "param_names": [f"{call} with rounds={rounds}"], "period": 1}
    agreement.check(backend, [group], options, 0, call, device_facts([group]))
    return backend
