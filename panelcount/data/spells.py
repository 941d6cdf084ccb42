"""Unbroken spells at risk."""

from panelcount.data.intervals import checked_spells

__all__ = ["checked_spells"]
