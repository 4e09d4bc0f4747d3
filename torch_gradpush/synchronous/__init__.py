"""The paper's update rule. Start at ``step.py``. Nothing in this folder uses a collective, DDP or the disk."""
