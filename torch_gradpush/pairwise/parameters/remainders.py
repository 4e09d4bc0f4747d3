"""Giving a 16-bit parameter float32's precision, with 16 more bits an element.

Corrections are often smaller than such a parameter's spacing, and rounding them would make the ranks' sum drift. So
each element has a remainder: the number of float32 values between the parameter and its exact value. That is less
than half of the parameter's spacing, so whatever the user writes to the parameter has its full effect.
"""

import torch


def exact_value(rounded: torch.Tensor, remainder: torch.Tensor) -> torch.Tensor:
    """Return the float32 value that a 16-bit tensor and its int16 ``remainder`` stand for."""
    wide = rounded.float()
    # Counting down from zero or from infinity would give an unrelated number. Only those are not 1 over themselves.
    return wide.view(torch.int32).add_(remainder * (wide / wide == 1)).view(torch.float32)


def rounded_and_remainder(exact: torch.Tensor, dtype: torch.dtype) -> tuple[torch.Tensor, torch.Tensor]:
    exact = exact.float()
    rounded = exact.to(dtype)
    most = max(1, int(torch.finfo(dtype).eps / torch.finfo(torch.float32).eps) // 2) - 1
    remainder = rounded.float().view(torch.int32)
    torch.sub(exact.view(torch.int32), remainder, out=remainder)
    return rounded, remainder.clamp_(-most, most).to(torch.int16)
