"""The bundled tables and their descriptions."""

import inspect
from collections.abc import Callable
from importlib import resources

import pandas as pd

from panelcount.arguments import check_choice


def _load(name: str, source: str, simulated: bool, **levels: list[str]) -> pd.DataFrame:
    types = {column: pd.CategoricalDtype(order) for column, order in levels.items()}
    with (resources.files("panelcount.datasets") / f"{name}.csv").open("rb") as file:
        data = pd.read_csv(file, dtype=types)
    data.attrs.update(source=source, simulated=simulated)
    return data


def load_bladder() -> pd.DataFrame:
    """New bladder tumours in a three-arm trial: 116 patients, 292 visits, 574 tumours.

    The Veterans Administration trial of Byar (1980), tabulated by Andrews and Herzberg (1985), from
    ``bladder1`` in the R package survival (Therneau; LGPL 2 or later).

    The table holds only visits at which tumours were found, and each patient's last visit. Visit
    times therefore depend on the outcome, which is why the working covariances of ``gee`` disagree
    on these data. Three recurrences with no recorded number count as one tumour, and two patients
    with no follow-up are left out.

    Returns
    -------
    DataFrame
        id : the patient, numbered as in ``bladder1``.
        t : months since entry.
        N : new tumours since the previous row.
        treat : placebo (the reference), pyridoxine or thiotepa.
        number : tumours at entry; 8 means 8 or more.
        size : diameter of the largest tumour at entry, in cm.
    """
    source = "Byar (1980); Andrews and Herzberg (1985); from bladder1 in the R package survival."
    return _load("bladder", source, False, treat=["placebo", "pyridoxine", "thiotepa"])


def load_cherry_bark_moth() -> pd.DataFrame:
    """Simulated counts of cherry bark tortrix moths in traps on 20 trees, over 19 visits.

    These are not real observations. The counts of the experiment in Nielsen (2007) are not public,
    so this is a seeded simulation of its design, and a fit to it replicates nothing.

    The truth: control trees catch exp(3.321) times as many moths as pheromone trees; trees have a
    gamma frailty of variance 0.62; the log rate falls by 0.191 for each week of the bait's age; and
    a pheromone tree expects 0.050, 1.928, 4.993 and 5.100 moths by days 10, 50, 90 and 126, in a
    small early wave and a larger one around days 50 to 70.

    Returns
    -------
    DataFrame
        id : the tree.
        t : days since the start, up to 126.
        N : simulated moths caught since the previous visit.
        treat : pheromone (the reference) or control.
        bait_age : days since the bait was renewed, at the start of the interval.
    """
    source = "Simulated, after the design in Nielsen (2007). Not the study's own counts."
    return _load("cherry_bark_moth", source, True, treat=["pheromone", "control"])


_LOADERS: dict[str, Callable[[], pd.DataFrame]] = {
    "bladder": load_bladder,
    "cherry_bark_moth": load_cherry_bark_moth,
}


def describe(name: str) -> str:
    """Say what a bundled table holds, where it came from and whether it is simulated.

    Parameters
    ----------
    name : str
        Its loader's name without ``load_``, such as ``"bladder"``.

    Returns
    -------
    str
        The description, ready to print.
    """
    check_choice("name", name, tuple(_LOADERS))
    text = inspect.getdoc(_LOADERS[name]) or _LOADERS[name]().attrs["source"]
    return text.replace("Returns\n-------\nDataFrame\n", "Columns:\n").replace("``", "")
