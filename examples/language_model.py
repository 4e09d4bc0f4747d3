"""A small character transformer, with the options for slow links and heterogeneous hosts.

torchrun --standalone --nproc-per-node 4 examples/language_model.py [--text FILE]
"""

import argparse
import os
import shlex
from pathlib import Path

import text
import torch
import torch.distributed as dist
from data import batch
from devices import choose_backend, choose_device
from torch.utils.tensorboard import SummaryWriter
from tqdm import tqdm

from torch_gradpush import ConsensusMonitor, GradientPush


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter)
    add = parser.add_argument
    add("--text", type=Path, help="a text file to learn, in place of the source of Python's standard library")
    add("--encoding", help="the file's encoding, if it has no byte-order mark and is not UTF-8")
    add("--steps", type=int, default=600, help="steps of the fastest rank")
    add("--batch-size", type=int, default=16, help="rows of 64 characters a step on each rank")
    add("--lr", type=float, default=5e-3, help="AdamW's")
    add("--delay", type=int, help="be synchronous, with shares this many steps in flight")
    add("--wire-bits", type=int, choices=[2, 4, 8, 32], default=2, help="bits an element; 32 is uncompressed")
    add(
        "--log-dir",
        type=os.path.expanduser,
        default="runs/language_model",
        help="for TensorBoard; a new run replaces the old curves",
    )
    args = parser.parse_args()
    try:
        rows, held_out, alphabet = text.tokenize(
            text.read(args.text, args.encoding) if args.text else text.standard_library()
        )
    except (OSError, LookupError, ValueError) as error:
        parser.error(str(error))
    device = choose_device()
    rows, held_out = rows.to(device), held_out.to(device)
    if "RANK" in os.environ:
        dist.init_process_group(choose_backend())

    torch.manual_seed(0)
    model = text.Transformer(alphabet).to(device)
    bits = None if args.wire_bits == 32 else args.wire_bits
    pace = {"period": "auto"} if args.delay is None else {"delay": args.delay}
    optimizer = GradientPush.wrap(torch.optim.AdamW(model.parameters(), args.lr), wire_bits=bits, **pace)
    optimizer.connect(model)
    rank = optimizer.rank
    writer = SummaryWriter(args.log_dir, purge_step=0) if rank == 0 else None

    with ConsensusMonitor(optimizer, writer), tqdm(total=args.steps, disable=rank > 0) as progress:
        for step in optimizer.job_steps(args.steps, every=10):
            progress.update(step - progress.n)
            optimizer.zero_grad()
            loss = model(batch(rows, rank, step, args.batch_size))
            loss.backward()
            optimizer.step()
            if writer and step % 10 == 0:
                writer.add_scalar("loss/training", loss.item(), step)

    optimizer.synchronize(model)
    if writer:
        with torch.no_grad():
            loss = model(held_out).item()
        writer.add_scalar("loss/held_out", loss, args.steps)
        writer.close()
        print(f"held-out loss  {loss:.3f} nats a character, over an alphabet of {alphabet}")
        print(f"watch it with  tensorboard --logdir {shlex.quote(args.log_dir)}")
    if dist.is_initialized():
        dist.destroy_process_group()


if __name__ == "__main__":
    main()
