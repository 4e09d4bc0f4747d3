"""Cancelling the drift that non-IID data causes. Start at ``tracker.py``."""
