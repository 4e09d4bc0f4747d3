"""One node for each rank of a ``torch.distributed`` process group, or of an elastic job."""
