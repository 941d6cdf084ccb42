"""Regression for recurrent events and panel counts, built on statsmodels."""

from importlib.metadata import version as _version

from statsmodels.tools.sm_exceptions import ConvergenceWarning

from panelcount import datasets, simulate
from panelcount.data.binning import to_panel
from panelcount.data.files import read_data
from panelcount.data.sampling import prompt_density
from panelcount.data.wide import from_wide
from panelcount.errors import DataError, DataWarning, ExtrapolationWarning
from panelcount.models.gee import GEE, gee
from panelcount.models.mcf import mcf
from panelcount.models.mixed import Mixed, mixed
from panelcount.models.mixture import Mixture, mixture
from panelcount.models.nhpp import NHPP, nhpp
from panelcount.results.base import load
from panelcount.results.data_report import check_data
from panelcount.results.event_plot import plot_events
from panelcount.stats.carryover import carryover_test
from panelcount.stats.comparison import compare
from panelcount.stats.knots import search_knots
from panelcount.stats.trend import trend_test

__version__ = _version("panelcount")
__all__ = [
    "GEE",
    "NHPP",
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "ExtrapolationWarning",
    "Mixed",
    "Mixture",
    "carryover_test",
    "check_data",
    "compare",
    "datasets",
    "from_wide",
    "gee",
    "load",
    "mcf",
    "mixed",
    "mixture",
    "nhpp",
    "plot_events",
    "prompt_density",
    "read_data",
    "search_knots",
    "simulate",
    "to_panel",
    "trend_test",
]
