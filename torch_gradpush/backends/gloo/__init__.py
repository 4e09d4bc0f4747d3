"""One node for each rank of a ``torch.distributed`` process group, on private gloo connections."""
