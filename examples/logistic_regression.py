"""L2-regularized multinomial logistic regression with gradient-push.

torchrun --standalone --nproc-per-node 4 examples/logistic_regression.py
"""

import argparse
import contextlib
import os
import shlex
import signal
import sys

import torch
import torch.distributed as dist
from data import Data, accuracy, batch, load_on_all_ranks, shard
from devices import choose_backend, choose_device
from torch.nn.functional import cross_entropy
from torch.nn.parallel import DistributedDataParallel
from torch.utils.tensorboard import SummaryWriter
from tqdm import tqdm

from torch_gradpush import (
    ConsensusMonitor,
    GradientPush,
    GradientPushState,
    Preemption,
    gradient_push_hook,
    load_checkpoint,
    save_checkpoint,
)


def main() -> None:
    args = parse_arguments()
    device = choose_device()
    rank, size = init_ranks()
    data = load_on_all_ranks(args.data, args.data_dir).to(device)
    rows = shard(data.labels, rank, size, args.split)

    torch.manual_seed(0)
    model = torch.nn.Linear(data.inputs.shape[1], 10).to(device)
    optimizer = GradientPush(
        model.named_parameters(),
        lr=args.lr,
        weight_decay=args.weight_decay,
        topology=args.topology,
        delay=args.delay,
        period=args.period,
        wire_dtype=args.wire_dtype and getattr(torch, args.wire_dtype),
        wire_bits=args.wire_bits,
        tracking=args.tracking,
    )
    if args.ddp and size > 1:
        model = DistributedDataParallel(model)
        model.register_comm_hook(GradientPushState(optimizer), gradient_push_hook)

    if args.checkpoint_dir:
        with contextlib.suppress(FileNotFoundError):
            load_checkpoint(args.checkpoint_dir, model, optimizer)
    done = optimizer.connect(model)

    # purge_step hides what an interrupted run logged after the checkpoint that this one resumes from.
    log = SummaryWriter(args.log_dir, purge_step=done + 1) if rank == 0 else contextlib.nullcontext()
    progress = tqdm(initial=done, total=args.steps, disable=rank > 0)
    watching = Preemption(optimizer) if args.checkpoint_dir else contextlib.nullcontext()
    with log as writer, progress, ConsensusMonitor(optimizer, writer), watching as preemption:
        for step in optimizer.job_steps(args.steps, args.checkpoint_every):
            progress.update(step - progress.n)
            picked = batch(rows, rank, step, args.batch_size)
            optimizer.zero_grad()
            loss = cross_entropy(model(data.inputs[picked]), data.labels[picked])
            loss.backward()
            optimizer.step()
            if writer and step % 10 == 0:
                writer.add_scalar("loss/training", loss.item(), step)
            if preemption and (step % args.checkpoint_every == 0 or step == args.steps):
                save_checkpoint(args.checkpoint_dir, model, optimizer, extra={"step": step})
            if preemption and preemption.should_stop():
                break
    if preemption and preemption.should_stop():
        save_checkpoint(args.checkpoint_dir, model, optimizer, extra={"step": optimizer.connect(None)})
        sys.exit(128 + signal.SIGTERM)

    gap = optimizer.consensus_gap()
    with optimizer.averaged():
        scores = [score(data, *model.parameters(), args.weight_decay)] * size
    if size > 1:
        dist.all_gather_object(scores, scores[0])
    if rank == 0:
        summarize(args, data.to(torch.device("cpu")), scores, gap)
    if dist.is_initialized():
        dist.destroy_process_group()


def init_ranks() -> tuple[int, int]:
    if "RANK" not in os.environ:
        return 0, 1
    # torchrun keeps its store across restarts. The prefix hides the addresses that the dead workers left in it.
    store, rank, size = next(dist.rendezvous("env://"))
    attempt = dist.PrefixStore(f"attempt-{os.environ.get('TORCHELASTIC_RESTART_COUNT', 0)}", store)
    dist.init_process_group(choose_backend(), store=attempt, rank=rank, world_size=size)
    return rank, size


@torch.no_grad()
def score(data: Data, weight: torch.Tensor, bias: torch.Tensor, weight_decay: float) -> tuple[float, float]:
    """The objective on all the training data, and the test accuracy."""
    weight, bias = weight.float(), bias.float()
    loss = cross_entropy((data.inputs @ weight.T + bias).double(), data.labels)
    penalty = weight_decay / 2 * (weight.square().sum() + bias.square().sum())
    return float(loss + penalty), accuracy(data.test_inputs @ weight.T + bias, data.test_labels)


def summarize(args: argparse.Namespace, data: Data, scores: list[tuple[float, float]], gap: float) -> None:
    from sklearn.linear_model import LogisticRegression

    print("Solving the same problem centrally, for comparison ...", flush=True)
    # A column of ones stands for the bias, because scikit-learn would leave an intercept unpenalized.
    features = torch.nn.functional.pad(data.inputs, (0, 1), value=1).double()
    strength = len(features) * args.weight_decay
    solver = LogisticRegression(
        C=1 / strength if strength else float("inf"), fit_intercept=False, tol=1e-6, max_iter=2000
    )
    solution = torch.from_numpy(solver.fit(features.numpy(), data.labels.numpy()).coef_)
    optimum, best_accuracy = score(data, solution[:, :-1], solution[:, -1], args.weight_decay)
    objective, worst_accuracy = max(value for value, _ in scores), min(value for _, value in scores)
    print(f"objective      {objective:.6f} on the worst of {len(scores)} ranks; centralized optimum {optimum:.6f}")
    print(f"objective gap  {objective - optimum:.2e}")
    print(f"test accuracy  {worst_accuracy:.1%} on the worst rank; centralized {best_accuracy:.1%}")
    print(f"consensus gap  {gap:.2e}")
    print(f"watch it with  tensorboard --logdir {shlex.quote(args.log_dir)}")


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter)
    add = parser.add_argument
    add("--data", choices=["digits", "fashion-mnist"], default="digits", help="data set")
    add("--data-dir", default="data", help="where Fashion-MNIST is, or is downloaded to")
    add("--split", choices=["iid", "label"], default="iid", help="how the rows are divided among the ranks")
    add("--topology", default="exponential", help="a name from `gradpush topology`")
    add("--steps", type=positive, default=3000, help="steps in all")
    add("--batch-size", type=positive, default=64, help="rows a step on each rank")
    add("--lr", type=float, default=0.5, help="the first stepsize")
    add("--weight-decay", type=float, default=1e-2, help="the L2 penalty")
    add("--delay", type=int, default=0, help="steps that a share may spend in flight")
    add("--period", type=period, default=1, help='steps between pushes, or "auto" for the asynchronous mode')
    add("--wire-dtype", choices=["bfloat16", "float16"], help="send in half precision")
    add("--wire-bits", type=int, choices=[2, 4, 8], help="send so many bits an element")
    add("--tracking", action="store_true", help="gradient tracking, for non-IID data")
    add("--ddp", action="store_true", help="wrap the model in DDP, with the gradient-push hook")
    add(
        "--log-dir",
        type=os.path.expanduser,
        default="runs/logistic_regression",
        help="for TensorBoard; a new run replaces the old curves",
    )
    add("--checkpoint-dir", help="save here, also on SIGTERM, and resume from here")
    add("--checkpoint-every", type=positive, default=250, help="steps between checkpoints")
    return parser.parse_args()


def period(text: str) -> int | str:
    return text if text == "auto" else positive(text)


def positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be at least 1")
    return int(text)


if __name__ == "__main__":
    main()
