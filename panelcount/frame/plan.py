"""The sizes of a sample."""

from panelcount.frame.specification import SampleSizes

__all__ = ["SampleSizes"]
