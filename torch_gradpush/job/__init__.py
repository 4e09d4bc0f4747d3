"""One process's part in a job, around its engine's steps. Start at ``node.py``."""
