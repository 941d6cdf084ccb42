"""The paths by which files of format 1 name classes and functions that have since moved.

pickle looks a path up with no help from us, so each is put in place when the package is imported.
Later formats name results by tag, so only a public function that moves adds a path here.
"""

import sys
from collections.abc import Mapping
from types import ModuleType

from panelcount.serialization import SAVED_TYPES

_TAGS = {
    "inference.search.NormalSearch": "normal search",
    "inference.search.SimulatedSearch": "simulated search",
    "numerics.panel_mean.Polyline": "polyline",
    "results.carryover.CarryoverTest": "carryover test",
    "results.data_report.DataReport": "data report",
    "results.mcf.Group": "mcf group",
    "results.mcf.MCFResults": "mcf",
    "results.mcf_curves.ResampledCurve": "resampled curve",
    "results.mcf_curves.StepCurve": "step curve",
    "results.outcome.HypothesisTest": "test",
    "results.outcome.LikelihoodRatioTest": "likelihood ratio test",
    "results.prediction.Prediction": "prediction",
    "results.tables.Block": "table",
    "results.tables.Summary": "summary",
    "stats.knots.KnotSearch": "knot search",
}
# A function of the user's that is saved with a formula may refer to any public name.
_PUBLIC = """
    data.files.read_data  models.gee.GEE  models.mcf.mcf  models.mixed.Mixed  models.mixture.Mixture
    models.nhpp.NHPP  results.data_report.check_data  results.event_plot.plot_events
    stats.carryover.carryover_test  stats.comparison.compare  stats.knots.search_knots
    stats.trend.trend_test
"""


def install(public: Mapping[str, object]) -> None:
    """Make every path lead to its class, or to its entry among the package's `public` names."""
    for path in (*_TAGS, *_PUBLIC.split()):
        place, _, name = f"panelcount.{path}".rpartition(".")
        module = sys.modules.setdefault(place, ModuleType(place))
        setattr(module, name, SAVED_TYPES[_TAGS[path]] if path in _TAGS else public[name])
