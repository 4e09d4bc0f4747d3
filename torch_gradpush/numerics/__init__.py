"""Arithmetic and checks on plain tensors, which know nothing of ranks."""
