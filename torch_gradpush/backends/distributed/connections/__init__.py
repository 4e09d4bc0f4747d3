"""Connections between pairs of ranks, their threads, waits that end, and whom to blame when one fails."""
