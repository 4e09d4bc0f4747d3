"""Telling a blow-up on one rank from weights that grow on all.

No size is too large in itself, as the optimum may be large and a write may be meant. So a rank whose weights have
jumped first compares them with its peers' of the same step.
"""

import math

_JUMP = 20
_SINGLE_JUMP = 300
"""A single smaller jump may be a write that is meant, or a spike that the loop will roll back."""
_GROWTH_A_STEP = 1.003
"""Healthy weights grow too, but need a thousand steps or more to grow by ``_JUMP``."""
_SETTLING_PASSES = 4
"""At first each rank's weights go to the scale of its own data, which only a few rounds of mixing even out."""
_FAR_LARGER = 4


class Growth:
    """Follows the size of one rank's weights, in any norm."""

    def __init__(self) -> None:
        self.restart()

    def restart(self, size: float = 0.0) -> None:
        # Weights that start near zero may soon be of the order of one.
        self._usual = self.largest = max(1.0, size)
        self._passes = 0.0

    @property
    def bound(self) -> float:
        """The size beyond which the weights have to be compared with the peers'."""
        if self._passes < _SETTLING_PASSES:
            return math.inf
        # Healthy growth may reach _JUMP too, but not by doubling from one look to the next.
        doubled = max(_JUMP * self._usual, 2 * self.largest) if self.largest > 2 * self._usual else math.inf
        return min(doubled, _SINGLE_JUMP * self._usual)

    @property
    def is_unusual(self) -> bool:
        """Whether the weights have grown far more than healthy ones do, though perhaps without a jump."""
        return self.largest > _JUMP * self._usual

    def note_steps(self, steps: int) -> None:
        self._usual = min(self.largest, self._usual * _GROWTH_A_STEP ** min(steps, 10_000))

    def accept(self, size: float, share_of_model: float) -> None:
        """Take in the size of a part of the model that is being mixed."""
        is_new_scale = size > self.bound or self._passes < _SETTLING_PASSES
        self.largest, self._passes = max(self.largest, size), self._passes + share_of_model
        if is_new_scale:
            self._usual = self.largest


def is_far_larger(size: float, other: float) -> bool:
    return size > _FAR_LARGER * other


def blow_up_error(where: str) -> FloatingPointError:
    return FloatingPointError(
        f"the weights have blown up in {where}: they have jumped to over {_JUMP} times their recent size, and the "
        "peers' have not. They were kept out of the gossip. Lower the lr there, clip the gradients or check the data. "
        "If the jump was meant, make it everywhere"
    )
