"""The paper's estimation benchmark and its figures, behind ``gradpush paper``."""
