"""The synchronous engine: the paper's push-sum, in which all ranks take each step together. Start at ``rule.py``."""
