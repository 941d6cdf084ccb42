"""Regression for recurrent events and panel counts, built on statsmodels."""

from importlib.metadata import version as _version

from statsmodels.tools.sm_exceptions import ConvergenceWarning

from panelcount import datasets, simulate
from panelcount.errors import DataError, DataWarning, ExtrapolationWarning
from panelcount.models.gee import GEE, gee
from panelcount.models.nhpp import NHPP, nhpp
from panelcount.results.base import load

__version__ = _version("panelcount")
__all__ = [
    "GEE",
    "NHPP",
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "ExtrapolationWarning",
    "datasets",
    "gee",
    "load",
    "nhpp",
    "simulate",
]
