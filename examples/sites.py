"""A convolutional network on three sites, each of which has only its own classes of digits.

Start each in a terminal of its own, with the same GRADPUSH_KEY from `gradpush key`. Across machines, listen on :29400.

GRADPUSH_LISTEN=localhost:29400 python examples/sites.py --classes 0 1 2 3
GRADPUSH_PEERS=localhost:29400 python examples/sites.py --classes 4 5 6
GRADPUSH_PEERS=localhost:29400 python examples/sites.py --classes 7 8 9
"""

import argparse

import torch
from data import accuracy, load
from devices import choose_device
from torch import nn
from torch.nn.functional import cross_entropy

from torch_gradpush import ConsensusMonitor, Site


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--classes", type=int, nargs="+", choices=range(10), required=True, help="this site's digits")
    parser.add_argument("--min-sites", type=int, default=3, help="sites to wait for before training (default: 3)")
    parser.add_argument("--steps", type=int, default=1500, help="the job's steps (default: 1500)")
    parser.add_argument("--log-dir", help="write this site's TensorBoard logs here")
    args = parser.parse_args()
    torch.set_num_threads(1)  # The sites may share a machine.

    device = choose_device()
    data = load("digits").to(device)
    own_rows = torch.isin(data.labels, torch.tensor(args.classes, device=device)).nonzero()[:, 0]
    model = nn.Sequential(
        nn.Unflatten(1, (1, 8, 8)),
        nn.Conv2d(1, 16, 3),
        nn.ReLU(),
        nn.Conv2d(16, 32, 3),
        nn.ReLU(),
        nn.Flatten(),
        nn.Linear(32 * 4 * 4, 10),
    ).to(device)
    optimizer = torch.optim.AdamW(model.parameters(), lr=2e-3)
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, args.steps)

    site = Site(model, min_sites=args.min_sites, tracking=True)
    with ConsensusMonitor(site, args.log_dir):
        for step in site.job_steps(args.steps, every=250, scheduler=scheduler):
            rows = own_rows[torch.randint(len(own_rows), (32,))]
            optimizer.zero_grad()
            cross_entropy(model(data.inputs[rows]), data.labels[rows]).backward()
            optimizer.step()
            if step % 250 == 0:
                print(f"step {step}: accuracy on all digits {accuracy(model(data.test_inputs), data.test_labels):.1%}")
    site.finish()
    print(f"the common model's accuracy on all digits is {accuracy(model(data.test_inputs), data.test_labels):.1%}")


if __name__ == "__main__":
    main()
