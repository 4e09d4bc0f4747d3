"""How the two ranks of an exchange agree on what it teaches their drift estimates."""

import numpy as np


class Gains:
    """How much one exchange changes the drift estimate of each parameter in its chunk.

    Args:
        generation: the generation of this rank's drift estimate.
        limits: for each parameter, the largest gain and the largest change of an element that this rank accepts.
        gamma: the largest ``gamma`` of ``offset.py`` that this rank accepts, and in the end the agreed one.
    """

    def __init__(self, generation: int, limits: list[tuple[float, float]], gamma: float) -> None:
        self.generation, self.gamma = generation, gamma
        self._limits = np.minimum(limits, np.finfo(np.float32).max).astype("<f4")
        self.agreed: list[float] = []

    def offer(self) -> bytes:
        return self._limits.tobytes() + np.array(self.gamma, "<f4").tobytes()

    def choose(self, offer: bytes | memoryview, corrections: np.ndarray) -> bytes:
        """At the answering rank, settle the gains for corrections of these root mean squares, and return them."""
        numbers = np.frombuffer(offer, "<f4")
        theirs, gamma = numbers[:-1].reshape(-1, 2), min(self.gamma, numbers[-1])
        # A rank near its own optimum has tiny gradients, so the larger of the two ranks' limits counts.
        capped = np.maximum(self._limits[:, 1], theirs[:, 1]) / np.maximum(corrections, 1e-200)
        gains = np.minimum(np.minimum(self._limits[:, 0], theirs[:, 0]), capped)
        chosen = np.append(gains, gamma).astype("<f4").tobytes()
        self.accept(chosen)
        return chosen

    def accept(self, chosen: bytes | memoryview) -> None:
        *self.agreed, self.gamma = np.frombuffer(chosen, "<f4").tolist() or [0.0]
