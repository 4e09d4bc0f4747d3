"""The pairwise engine, for ``period="auto"``: each pair of neighbours exchanges chunks at its own pace.

Start at ``arithmetic.py``, and then read ``core.py``.
"""
