"""Saved fits: a versioned state of plain values and arrays.

A file calls ``panelcount.results.base.restore`` by name, so that function keeps its name. To
change the state, raise `serialization.FORMAT`, add a migration from the version before, and keep
a file of the new version among the test fixtures.
"""

import os
import pickle
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import IO

from panelcount.fitted.fit import Fit
from panelcount.frame.model_frame import ModelFrame
from panelcount.inference.covariance import Covariance
from panelcount.models.interface import Model
from panelcount.numerics.estimators.estimate import Estimate
from panelcount.numerics.solver import Control
from panelcount.serialization import FORMAT, Migrations, State, check_format, migrated, renamed

File = str | os.PathLike[str] | IO[bytes]


def write_pickle(results: object, fname: File) -> None:
    """Write results to a file, which is left as it was if they cannot be pickled."""
    content = pickle.dumps(results, protocol=4)
    if isinstance(fname, str | os.PathLike):
        Path(fname).write_bytes(content)
    else:
        fname.write(content)


def _from_format_1(state: State) -> State:
    frame = renamed(state["frame"], layout="roles", census="sizes", sample="data")
    frame["design"] = renamed(frame["design"], sides="auxiliaries")
    stepped = state["model_state"].get("jumps") is not None
    pilot = "working" if stepped else "first_stage"
    estimate = renamed(state["estimate"], freedom="edf", pilot=pilot)
    return state | {"frame": frame, "estimate": estimate}


_MIGRATIONS: Migrations = {1: _from_format_1}
_MODELS: dict[str, Callable[[ModelFrame, State], Model]] = {}


def register_model(name: str, rebuild: Callable[[ModelFrame, State], Model]) -> None:
    """Say how to rebuild the models that are saved under a name."""
    _MODELS[name] = rebuild


def to_state(fit: Fit) -> State:
    """Describe a fit in plain values."""
    return {
        "format": FORMAT,
        "model": fit.model.name,
        "model_state": fit.model.to_state(),
        "frame": fit.frame.to_state(),
        "estimate": asdict(fit.estimate),
        "control": asdict(fit.control),
        "notes": fit.notes,
        "covariance": asdict(fit.covariance),
        "sandwich_errors": fit.sandwich_errors,
    }


def from_state(state: State) -> Fit:
    """Rebuild a fit from the state of this or any earlier format."""
    check_format(state["format"], state["model"], _MODELS)
    state = migrated(state, state["format"], _MIGRATIONS)
    model = _MODELS[state["model"]](ModelFrame.from_state(state["frame"]), state["model_state"])
    return Fit(
        model,
        Estimate(**state["estimate"]),
        Control(**state["control"]),
        state["notes"],
        Covariance.from_state(state["covariance"]),
        state["sandwich_errors"],
    )
