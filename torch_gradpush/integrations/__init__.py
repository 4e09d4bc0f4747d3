"""Lightning and Hugging Face's Trainer.

Each module imports its framework, so none is imported until it is asked for.
"""
