"""Generators of data with known truth."""

from panelcount.simulate.event_times import events
from panelcount.simulate.panels import panel
from panelcount.simulate.scenarios import hua_zhang

__all__ = ["events", "hua_zhang", "panel"]
