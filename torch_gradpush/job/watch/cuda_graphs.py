"""Refusing a step that a CUDA graph is capturing."""

import torch


def refuse_capture() -> None:
    # Asking about the stream would initialize CUDA in a process that does not use it.
    if torch.cuda.is_initialized() and torch.cuda.is_current_stream_capturing():
        raise RuntimeError(
            "optimizer.step() cannot be captured in a CUDA graph: gossip runs on the host, so a replay would train "
            "alone. Capture only forward and backward, and call step() outside the graph"
        )
