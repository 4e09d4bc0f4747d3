"""The stepsize schedule."""


def stepsize(lr: float, lr_decay: float | None, strong_convexity: float, step: int) -> float:
    """Return ``alpha(k) = lr / (1 + lr_decay (k - 1))`` for step ``k = 1, 2, ...``.

    The paper's theorem wants ``p / k`` with ``p mu >= 4``. Bare ``4 / (mu k)`` starts far too high for a small ``mu``,
    so the default ``lr_decay = lr mu / 4`` gives that same tail, ``(4 / mu) / (k + k0)``, starting at ``lr``.
    """
    decay = lr * strong_convexity / 4 if lr_decay is None else lr_decay
    return lr / (1 + decay * (step - 1))
