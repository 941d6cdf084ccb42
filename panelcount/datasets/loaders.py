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


def load_bladder_recurrences() -> pd.DataFrame:
    """Recurrences of bladder cancer, with deaths: 116 patients, 189 recurrences, 28 deaths.

    The trial of ``load_bladder``, with each recurrence as one event at the time it was found, from
    ``bladder1`` in the R package survival (Therneau; LGPL 2 or later). Two patients with no
    follow-up are left out, one of whom died.

    Returns
    -------
    DataFrame
        id : the patient, numbered as in ``bladder1``.
        t : months since entry.
        event : 1 for a recurrence, 0 for the end of observation.
        death : 1 if the patient died, of any cause, at that time.
        treat : placebo (the reference), pyridoxine or thiotepa.
        number : tumours at entry; 8 means 8 or more.
        size : diameter of the largest tumour at entry, in cm.
    """
    source = "Byar (1980); Andrews and Herzberg (1985); from bladder1 in the R package survival."
    return _load("bladder_recurrences", source, False, treat=["placebo", "pyridoxine", "thiotepa"])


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


def load_grampus() -> pd.DataFrame:
    """Unscheduled maintenance of a diesel engine of the submarine USS Grampus: 56 failures.

    From Lee (1980), as printed in Table A.1 of Cigsar (2010). As there, the record ends at the 56th
    failure, at 15,070 hours; two failures after a long silence, and seven scheduled overhauls, are
    left out. Two failures are tied at 14,173 hours.

    Returns
    -------
    DataFrame
        id : 1, the only engine.
        t : operating hours.
        event : 1, a failure.
    """
    return _load("grampus", "Lee (1980); from Table A.1 of Cigsar (2010).", False)


def load_lhd() -> pd.DataFrame:
    """Failures of the hydraulic systems of six load-haul-dump machines: 152 failures.

    From Kumar and Klefsjö (1992), as printed in Table A.2 of Cigsar (2010). The machines worked in
    the Kiruna mine, Sweden. The end of observation is unknown, so each record ends in a failure.

    Returns
    -------
    DataFrame
        id : the machine: 1, 3, 9, 11, 17 or 20.
        t : operating hours.
        event : 1, a failure.
        age_group : old (the reference), medium or new.
    """
    source = "Kumar and Klefsjö (1992); from Table A.2 of Cigsar (2010)."
    return _load("lhd", source, False, age_group=["old", "medium", "new"])


def load_valve_seats() -> pd.DataFrame:
    """Replacements of valve seats in 41 diesel engines: 48 replacements.

    From Nelson (1995), by way of ``valveSeat`` in the R package survival (Therneau; LGPL 2 or
    later). Two engines each had two seats replaced on one day.

    Returns
    -------
    DataFrame
        id : the engine.
        t : days in service.
        event : 1 for a replacement, 0 for the end of observation.
    """
    return _load("valve_seats", "Nelson (1995); from valveSeat in the R package survival.", False)


def load_cgd() -> pd.DataFrame:
    """Serious infections in chronic granulomatous disease: 128 patients, 76 infections.

    The International Chronic Granulomatous Disease Cooperative Study Group's (1991) trial of
    interferon gamma, tabulated by Fleming and Harrington (1991), from ``cgd`` in the R package
    survival (Therneau; LGPL 2 or later). One record ends in an infection.

    Returns
    -------
    DataFrame
        id : the patient.
        t : days since randomisation.
        event : 1 for an infection, 0 for the end of observation.
        treat : placebo (the reference) or interferon.
        sex : male (the reference) or female.
        age, height, weight : at entry, in years, cm and kg.
        inherit : X-linked (the reference) or autosomal.
        steroids, antibiotics : 1 if taking corticosteroids, or prophylactic antibiotics, at entry.
        center, hospital : the centre, and its category.
    """
    source = "Fleming and Harrington (1991); from cgd in the R package survival."
    levels = {"sex": ["male", "female"], "inherit": ["X-linked", "autosomal"]}
    return _load("cgd", source, False, treat=["placebo", "interferon"], **levels)


def load_rhdnase() -> pd.DataFrame:
    """Pulmonary exacerbations in cystic fibrosis: 645 patients, 361 exacerbations, 51 centres.

    The trial of rhDNase by Fuchs et al. (1994), as analysed by Therneau and Grambsch (2000), from
    ``rhDNase`` in the R package survival (Therneau; LGPL 2 or later).

    Each row is a period at risk. An exacerbation is the start of a course of intravenous
    antibiotics, and a patient is not at risk during the course or for 6 days after it. Courses
    that began before entry are not events, and two patients who were never at risk are left out.

    Returns
    -------
    DataFrame
        id : the patient.
        start, t : the beginning and end of the period, in days since entry.
        event : 1 if the period ends in an exacerbation.
        treat : placebo (the reference) or rhDNase.
        fev : forced expiratory volume at entry, a measure of lung capacity.
        center : the enrolling institution.
    """
    source = "Fuchs et al. (1994); Therneau and Grambsch (2000); from the R package survival."
    return _load("rhdnase", source, False, treat=["placebo", "rhDNase"])


def load_smoking_diary() -> pd.DataFrame:
    """A simulated electronic diary of 304 smokers over 7 days, for ``observed="sampled"``.

    These are not real observations. The diaries analysed by Kulvanich (2013) are not public, so this
    is a seeded simulation of a like design, and a fit to it replicates nothing. Each day has 5 random
    prompts, and about 5 of its cigarettes are assessed.

    The truth, as a log rate per hour: in 35% of smokers it is -0.8 - 0.2 restless + 0.6 others, and
    in 65% it is -0.4 + 0.8 restless. Each year of age adds 0.006. Smokers also have independent normal
    effects, of variance 0.05 on the intercept and 0.02 on the slope of restless.

    Returns
    -------
    DataFrame
        id : the smoker.
        t : hours since the first midnight.
        event : 1 at a simulated cigarette that was assessed, 0 at a random prompt.
        day : 1 to 7.
        active : hours for which the diary was on that day.
        density : that day's prompts per active hour.
        p : the chance that a cigarette was assessed: 5 over the day before's number, at most 1.
        age : in years.
        restless : restlessness at that moment, as a standard score.
        others : 1 if others were smoking in view.
    """
    source = "Simulated, after the design in Kulvanich (2013). Not the study's own diaries."
    return _load("smoking_diary", source, True)


_LOADERS: dict[str, Callable[[], pd.DataFrame]] = {
    "bladder": load_bladder,
    "bladder_recurrences": load_bladder_recurrences,
    "cherry_bark_moth": load_cherry_bark_moth,
    "grampus": load_grampus,
    "lhd": load_lhd,
    "valve_seats": load_valve_seats,
    "cgd": load_cgd,
    "rhdnase": load_rhdnase,
    "smoking_diary": load_smoking_diary,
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
