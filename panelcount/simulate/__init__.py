"""Generators of data with known truth."""

from panelcount.simulate.panels import panel
from panelcount.simulate.scenarios import hua_zhang

__all__ = ["hua_zhang", "panel"]
