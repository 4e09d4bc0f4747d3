"""Noticing set-ups of the user's in which gossip cannot work, or would be for nothing."""
