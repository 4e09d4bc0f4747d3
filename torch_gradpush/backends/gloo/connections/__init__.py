"""Connections between pairs of ranks: their threads, their timeouts, and finding the cause of a failure."""
