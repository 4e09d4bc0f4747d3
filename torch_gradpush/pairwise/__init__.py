"""The asynchronous mode: each pair of neighbours exchanges chunks at its own pace.

``protocol/arithmetic.py`` is one exchange, and ``driver/driver.py`` is one step.
"""
