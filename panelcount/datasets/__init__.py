"""Example data: the bladder tumour trial, and a simulated moth trapping experiment."""

from panelcount.datasets.loaders import describe, load_bladder, load_cherry_bark_moth

__all__ = ["describe", "load_bladder", "load_cherry_bark_moth"]
