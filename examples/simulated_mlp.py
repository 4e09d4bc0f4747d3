"""An ordinary nn.Module on many simulated nodes, in one process, through torch.func.

python examples/simulated_mlp.py --nodes 64 --topology random
"""

import argparse

import torch
from data import accuracy, load
from devices import choose_device
from torch import nn
from torch.func import functional_call, stack_module_state, vmap
from tqdm import trange

from torch_gradpush import ConsensusMonitor, GradientPush, Simulated


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nodes", type=int, default=64)
    parser.add_argument("--topology", default="exponential")
    parser.add_argument("--steps", type=int, default=500)
    parser.add_argument("--log-dir", default="runs/simulated_mlp")
    args = parser.parse_args()
    backend = Simulated(nodes=args.nodes)

    torch.manual_seed(0)
    device = choose_device()
    data = load("digits").to(device)
    rows_each = max(1, len(data.labels) // args.nodes)
    owned = torch.arange(args.nodes * rows_each).view(args.nodes, rows_each) % len(data.labels)

    model = nn.Sequential(nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 10)).to(device)
    params, buffers = stack_module_state([model] * args.nodes)
    optimizer = GradientPush(params.items(), lr=0.3, weight_decay=1e-3, topology=args.topology, backend=backend)

    def node_loss(params: dict, buffers: dict, inputs: torch.Tensor, labels: torch.Tensor) -> torch.Tensor:
        return nn.functional.cross_entropy(functional_call(model, (params, buffers), inputs), labels)

    with ConsensusMonitor(optimizer, args.log_dir, every=10):
        for _ in trange(args.steps):
            picked = owned.gather(1, torch.randint(rows_each, (args.nodes, 8)))
            optimizer.zero_grad()
            # The sum, not the mean: each node's slice of the gradient is then that of its own loss.
            vmap(node_loss)(params, buffers, data.inputs[picked], data.labels[picked]).sum().backward()
            optimizer.step()

    print(f"consensus gap  {optimizer.consensus_gap():.2e}")
    optimizer.synchronize(buffers)
    model.load_state_dict({name: stacked[0] for name, stacked in (params | buffers).items()})
    print(f"test accuracy  {accuracy(model(data.test_inputs), data.test_labels):.1%}")
    print(f"watch it with  tensorboard --logdir {args.log_dir}")


if __name__ == "__main__":
    main()
