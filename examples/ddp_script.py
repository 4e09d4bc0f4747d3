"""A script in DDP's usual shape. --gossip changes the class that wraps the model, and nothing else.

torchrun --standalone --nproc-per-node 3 examples/ddp_script.py [--gossip]
"""

import argparse

import torch
import torch.distributed as dist
from data import accuracy, load
from devices import choose_backend, choose_device
from torch import nn
from torch.nn.functional import cross_entropy
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader, DistributedSampler, TensorDataset

from torch_gradpush import GossipDataParallel


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter)
    parser.add_argument("--gossip", action="store_true", help="use GossipDataParallel in place of DDP")
    parser.add_argument("--epochs", type=int, default=15, help="passes over the data")
    parser.add_argument("--out", default="digits.pt", help="where the first rank saves its checkpoint")
    args = parser.parse_args()
    device = choose_device()
    dist.init_process_group(choose_backend())
    torch.manual_seed(dist.get_rank())

    data = load("digits").to(device)
    rows = TensorDataset(data.inputs, data.labels)
    loader = DataLoader(rows, batch_size=16, sampler=(sampler := DistributedSampler(rows)), drop_last=True)
    model = nn.Sequential(nn.Linear(64, 128), nn.BatchNorm1d(128), nn.ReLU(), nn.Linear(128, 10)).to(device)
    model = GossipDataParallel(model) if args.gossip else DistributedDataParallel(model)
    optimizer = torch.optim.AdamW(model.parameters(), lr=5e-3)
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, args.epochs)

    for epoch in range(args.epochs):
        sampler.set_epoch(epoch)
        model.train()
        total = torch.zeros((), device=device)
        for inputs, labels in loader:
            optimizer.zero_grad()
            loss = cross_entropy(model(inputs), labels)
            loss.backward()
            optimizer.step()
            total += loss.detach() / len(loader)
        scheduler.step()
        dist.all_reduce(total)
        if dist.get_rank() == 0:
            with torch.no_grad():
                logits = model.module.eval()(data.test_inputs)
            print(
                f"epoch {epoch + 1}: training loss {total / dist.get_world_size():.3f}, held-out loss "
                f"{cross_entropy(logits, data.test_labels):.3f}, accuracy {accuracy(logits, data.test_labels):.1%}"
            )
            torch.save({"model": model.module.state_dict(), "optimizer": optimizer.state_dict()}, args.out)
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
