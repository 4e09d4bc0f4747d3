"""A torchvision ResNet on Fashion-MNIST, with wrapped momentum SGD and a scheduler, or with DDP for comparison.

torchrun --standalone --nproc-per-node 4 examples/resnet.py [--all-reduce]
"""

import argparse

import torch
import torch.distributed as dist
from data import accuracy, batch, load_on_all_ranks, shard
from devices import choose_backend, choose_device
from torch.nn.parallel import DistributedDataParallel
from torchvision.models import resnet18
from tqdm import trange

from torch_gradpush import GradientPush


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-dir", default="data")
    parser.add_argument("--steps", type=int, default=500)
    parser.add_argument("--batch-size", type=int, default=32)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--all-reduce", action="store_true", help="train with plain DDP instead")
    args = parser.parse_args()

    device = choose_device()
    dist.init_process_group(choose_backend())
    rank, size = dist.get_rank(), dist.get_world_size()
    data = load_on_all_ranks("fashion-mnist", args.data_dir).to(device)
    rows = shard(data.labels, rank, size)

    torch.manual_seed(args.seed)
    model = forward = resnet18(num_classes=10).to(device)
    optimizer = torch.optim.SGD(model.parameters(), lr=0.05, momentum=0.9, weight_decay=5e-4, fused=True)
    if args.all_reduce:
        forward = DistributedDataParallel(model, gradient_as_bucket_view=True)
    else:
        optimizer = GradientPush.wrap(optimizer)
        optimizer.connect(model)
    scheduler = torch.optim.lr_scheduler.OneCycleLR(optimizer, max_lr=0.05, total_steps=args.steps)

    for step in trange(args.steps, disable=rank > 0):
        picked = batch(rows, rank, args.seed * args.steps + step, args.batch_size)
        optimizer.zero_grad()
        torch.nn.functional.cross_entropy(forward(images(data.inputs[picked])), data.labels[picked]).backward()
        optimizer.step()
        scheduler.step()

    if not args.all_reduce:
        optimizer.synchronize(model)  # one model, BatchNorm statistics included
    if rank == 0:
        with torch.no_grad():
            logits = torch.cat([model.eval()(images(part)) for part in data.test_inputs.split(500)])
        print(f"test accuracy  {accuracy(logits, data.test_labels):.2%}")
    dist.destroy_process_group()


def images(flat: torch.Tensor) -> torch.Tensor:
    return flat.view(-1, 1, 28, 28).expand(-1, 3, -1, -1)


if __name__ == "__main__":
    main()
