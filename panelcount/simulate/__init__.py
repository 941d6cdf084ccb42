"""Generators of data with known truth."""

from panelcount.simulate.diaries import diary
from panelcount.simulate.event_times import events
from panelcount.simulate.panels import panel
from panelcount.simulate.scenarios import hua_zhang

__all__ = ["diary", "events", "hua_zhang", "panel"]
