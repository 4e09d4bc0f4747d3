"""Who sends to whom at each step. The names here are public; the modules below are the package's own."""

from .graphs import (
    AlternatingStars,
    Complete,
    CyclePlusRandom,
    Exponential,
    Lossy,
    RandomPeers,
    Ring,
    Schedule,
    Topology,
)

__all__ = [
    "AlternatingStars",
    "Complete",
    "CyclePlusRandom",
    "Exponential",
    "Lossy",
    "RandomPeers",
    "Ring",
    "Schedule",
    "Topology",
]
