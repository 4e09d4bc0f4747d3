"""Flower's own FedAvg, with its gRPC server and clients, on the hosts of a race. The last host runs the server."""

import os
import time
from typing import Any

import torch
from harness import hosts
from harness.race import Course, Run, started, wait_for


def race(course: Course, names: list[str], lr: float, local_steps: int, seed: int = 0) -> Run:
    width = sum(param.numel() for param in course.task.model().parameters())
    weights = torch.full((course.marks, width), torch.nan).share_memory_()
    counts, start = torch.zeros(course.ranks, 2).share_memory_(), torch.zeros(1, dtype=torch.float64).share_memory_()
    with started(len(names), names, _main, course, lr, local_steps, seed, weights, counts, start) as processes:
        wait_for(start.any, processes, 120)
        wait_for(lambda: time.monotonic() > float(start) + course.seconds, processes, course.seconds + 5)
    steps, sent = counts.mean(0).tolist()
    return Run(weights, counts[:, 0].tolist(), 1e3 * course.seconds / steps, sent / 1e3 / steps)


def _main(
    rank: int,
    course: Course,
    lr: float,
    local_steps: int,
    seed: int,
    weights: torch.Tensor,
    counts: torch.Tensor,
    start: torch.Tensor,
) -> None:
    os.environ |= {"FLWR_TELEMETRY_ENABLED": "0", "FLWR_DISABLE_UPDATE_CHECK": "1", "FLWR_LOG_LEVEL": "ERROR"}
    os.environ |= {"no_grpc_proxy": hosts.address(course.ranks)}
    import flwr

    torch.manual_seed(seed)
    task, address = course.task, f"{hosts.address(course.ranks)}:29400"
    model, generator = task.model(), torch.Generator().manual_seed(100 * seed + rank)

    def arrays() -> list[Any]:
        return [param.detach().contiguous().numpy() for param in model.parameters()]

    def note_weights(number: int, given: list[Any], config: object) -> None:
        mark = int((time.monotonic() - float(start)) / course.seconds * course.marks) if number else 0
        weights[mark:] = torch.cat([torch.from_numpy(array).flatten() for array in given])

    class Client(flwr.client.NumPyClient):
        def fit(self, parameters: list[Any], config: object) -> tuple[list[Any], int, dict[str, Any]]:
            if rank == 0 and not start.any():
                start[0] = time.monotonic()
            for param, array in zip(model.parameters(), parameters):
                param.detach().copy_(torch.from_numpy(array))
            optimizer = task.optimizer(model.parameters(), lr)  # The momentum restarts, as in NIID-Bench.
            for _ in range(local_steps):
                began = time.monotonic()
                optimizer.zero_grad()
                model(task.batch(rank, course.ranks, generator)).backward()
                time.sleep(max(0.0, began + course.paces[rank] - time.monotonic()))
                optimizer.step()
            counts[rank] = torch.tensor([counts[rank, 0] + local_steps, hosts.bytes_sent("eth0") - sent_before])
            return arrays(), task.examples(rank, course.ranks), {}

    sent_before = hosts.bytes_sent("eth0")
    torch.distributed.barrier()
    if rank < course.ranks:
        time.sleep(2)  # The server has to be listening.
        flwr.client.start_client(server_address=address, client=Client().to_client(), insecure=True)
        return
    strategy = flwr.server.strategy.FedAvg(
        fraction_evaluate=0.0,
        min_fit_clients=course.ranks,
        min_available_clients=course.ranks,
        evaluate_fn=note_weights,
        initial_parameters=flwr.common.ndarrays_to_parameters(arrays()),
    )
    server = flwr.server.Server(client_manager=flwr.server.SimpleClientManager(), strategy=strategy)
    server.set_max_workers(course.ranks)  # By default it goes by its own cores, and the clients would train in turns.
    flwr.server.start_server(server_address=address, server=server, config=flwr.server.ServerConfig(10**6))
