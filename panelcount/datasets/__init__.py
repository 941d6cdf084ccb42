"""Example data: panel counts, exact event times and a simulated diary."""

from panelcount.datasets.loaders import (
    describe,
    load_bladder,
    load_bladder_recurrences,
    load_cgd,
    load_cherry_bark_moth,
    load_grampus,
    load_lhd,
    load_rhdnase,
    load_smoking_diary,
    load_valve_seats,
)

__all__ = [
    "describe",
    "load_bladder",
    "load_bladder_recurrences",
    "load_cgd",
    "load_cherry_bark_moth",
    "load_grampus",
    "load_lhd",
    "load_rhdnase",
    "load_smoking_diary",
    "load_valve_seats",
]
