"""Figures of data and of fits."""
