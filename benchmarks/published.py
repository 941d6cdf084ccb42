"""Set simulated shares beside published ones."""

import numpy as np
from numpy.typing import ArrayLike


def disagreement(ours: ArrayLike, sets: int, printed: ArrayLike, theirs: int) -> np.ndarray:
    """Give the difference between two simulations' shares, in its standard errors."""
    ours, printed = np.asarray(ours), np.asarray(printed)
    pooled = (ours * sets + printed * theirs) / (sets + theirs)
    return (ours - printed) / np.sqrt(pooled * (1 - pooled) * (1 / sets + 1 / theirs))


def beside(ours: float, printed: float) -> str:
    """Write both to three decimals, with halves rounded up."""
    return f"{ours + 1e-9:.3f} ({printed + 1e-9:.3f})"
