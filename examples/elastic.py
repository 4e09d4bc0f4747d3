"""Logistic regression in a job that ranks may join and leave. Run it in several terminals, and stop any of them.

python examples/elastic.py --url tcp://localhost:29400/example

Across hosts, name one of them in the URL, and give all the same GRADPUSH_KEY from `gradpush key`.
"""

import argparse
import contextlib
import time

import torch
from data import accuracy, batch, load, shard
from devices import choose_device
from torch.nn.functional import cross_entropy

from torch_gradpush import ConsensusMonitor, Elastic, GradientPush, load_checkpoint, save_checkpoint


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter)
    add = parser.add_argument
    add("--url", default="tcp://localhost:29400", help="where the ranks meet: tcp://host:port/name or file:///path")
    add("--min-ranks", type=int, default=1, help="ranks that start together")
    add("--steps", type=int, default=3000, help="steps in all")
    add("--pause", type=float, default=0.02, help="seconds of sleep a step, to leave you time to start and stop ranks")
    add("--timeout", type=float, default=20, help="seconds after which a silent rank is dropped")
    add("--log-dir", default="runs/elastic", help="for TensorBoard")
    add("--checkpoint-dir", help="a shared directory, from which a job that has lost all its ranks resumes")
    args = parser.parse_args()

    device = choose_device()
    data = load("digits").to(device)
    model = torch.nn.Linear(data.inputs.shape[1], 10).to(device)
    backend = Elastic(args.url, args.min_ranks)
    optimizer = GradientPush(model.parameters(), 0.5, 1e-2, backend=backend, delay=1, timeout=args.timeout)
    done = optimizer.connect(model)
    if done == 0 and args.checkpoint_dir:
        with contextlib.suppress(FileNotFoundError):
            done = load_checkpoint(args.checkpoint_dir, model, optimizer)["step"]

    with ConsensusMonitor(optimizer, args.log_dir):
        for step in range(done + 1, args.steps + 1):
            rank, size = optimizer.rank, optimizer.world_size  # both change as ranks come and go
            picked = batch(shard(data.labels, rank, size), rank, step, 64)
            optimizer.zero_grad()
            loss = cross_entropy(model(data.inputs[picked]), data.labels[picked])
            loss.backward()
            optimizer.step()
            if step % 100 == 0:
                print(f"step {step}: rank {rank} of {size}, loss {loss.item():.3f}", flush=True)
            if step % 500 == 0 and args.checkpoint_dir:
                save_checkpoint(args.checkpoint_dir, model, optimizer, extra={"step": step})
            time.sleep(args.pause)

    optimizer.synchronize(model)
    print(f"test accuracy  {accuracy(model(data.test_inputs), data.test_labels):.1%}")


if __name__ == "__main__":
    main()
