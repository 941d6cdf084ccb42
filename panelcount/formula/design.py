"""The design: a formula's columns for any rows at any times."""

from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from panelcount.errors import DataError
from panelcount.formula.expression import Columns, columns_of
from panelcount.formula.factors import Factor, learn_factor
from panelcount.formula.parse import Formula
from panelcount.formula.scope import Binding
from panelcount.formula.terms import Term, code_terms
from panelcount.limits import check_limit
from panelcount.numerics.arrays import Floats, Ints
from panelcount.plain import pack, unpack


@dataclass(frozen=True)
class Rows:
    """All that the design needs to know of some rows, apart from the time.

    `values` holds the factors that do not involve time. `columns` holds the table's own columns for
    factors that combine them with time, such as ``np.log(t + age)``.
    """

    size: int
    values: dict[str, np.ndarray]
    columns: dict[str, pd.Series]

    def take(self, rows: Any) -> "Rows":
        """Select rows by position or by mask."""
        rows = np.arange(self.size)[rows]
        return Rows(
            len(rows),
            {name: values[rows] for name, values in self.values.items()},
            {name: c.iloc[rows].reset_index(drop=True) for name, c in self.columns.items()},
        )

    def with_level(self, name: str, code: int) -> "Rows":
        """Set a categorical factor to one level in every row."""
        return replace(self, values={**self.values, name: np.full(self.size, code)})

    def to_state(self) -> dict[str, Any]:
        """Describe the rows in plain values."""
        return dict(pack(vars(self)))

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> "Rows":
        """Undo `to_state`."""
        return cls(**unpack(dict(state)))


@dataclass(frozen=True)
class Design:
    """Factors, terms and offsets, fixed on the fitted data.

    `reference` is one row at zero covariates and reference levels. `strata` names the factor whose
    levels each have their own intercept and terms in time.
    """

    time: str
    factors: dict[str, Factor]
    terms: list[Term]
    offsets: list[str]
    names: list[str]
    strata: str | None
    reference: Rows

    @cached_property
    def time_factors(self) -> list[str]:
        """The factors that change with time."""
        return [n for n, f in self.factors.items() if self.time in f.expression.columns.values()]

    @property
    def columns(self) -> list[str]:
        """The table columns that the design reads, apart from the time."""
        read = columns_of(factor.expression for factor in self.factors.values())
        return [name for name in read if name != self.time]

    @property
    def strata_levels(self) -> list[Any]:
        """The strata; a single None if there are none."""
        return [None] if self.strata is None else list(self.factors[self.strata].levels or [])

    def stratum(self, rows: Rows) -> Ints:
        """Give each row's position in `strata_levels`."""
        return np.zeros(rows.size, dtype=int) if self.strata is None else rows.values[self.strata]

    def reference_in(self, stratum: int) -> Rows:
        """Give the reference row of one stratum."""
        reference = self.reference
        return reference if self.strata is None else reference.with_level(self.strata, stratum)

    def in_time(self, term: Term) -> bool:
        """Tell whether a term changes with time."""
        return any(name in self.time_factors for name in term.factors)

    def is_baseline(self, term: Term) -> bool:
        """Tell whether a term depends on nothing but time and the stratum."""
        own = [self.factors[name].expression for name in term.factors if name != self.strata]
        return all(columns_of([expression]) == [self.time] for expression in own)

    def is_spline(self, term: Term) -> bool:
        """Tell whether a term holds a basis, whose single coefficients mean little."""
        factors = [self.factors[name] for name in term.factors]
        return any(
            f.expression.calls("bs") or (f.expression.learned and f.width > 1) for f in factors
        )

    def encode(self, columns: Columns, labels: pd.Index) -> Rows:
        """Evaluate new rows, which have no missing values."""
        values = {
            name: factor.evaluate(columns, labels)
            for name, factor in self.factors.items()
            if name not in self.time_factors
        }
        return Rows(len(labels), values, {name: columns[name] for name in self.reference.columns})

    def matrix(self, rows: Rows, times: Floats) -> tuple[Floats, Floats]:
        """Give the design matrix and the total offset of rows, each at its own time."""
        values = dict(rows.values)
        if rows.size == 0:
            return np.empty((0, len(self.names))), np.empty(0)
        columns, labels = {**rows.columns, self.time: pd.Series(times)}, _TimeLabels(times)
        for name in self.time_factors:
            values[name] = self.factors[name].evaluate(columns, labels)
        matrix = np.hstack([term.build(values, rows.size) for term in self.terms])
        return matrix, sum((values[name][:, 0] for name in self.offsets), np.zeros(rows.size))

    def covering(self, rows: Rows, times: Floats) -> "Design":
        """Widen the bounds of splines in time so that they hold further times."""
        factors, columns = dict(self.factors), {**rows.columns, self.time: pd.Series(times)}
        for name in self.time_factors if rows.size else []:
            widened = factors[name].expression.covering(columns)
            factors[name] = replace(factors[name], expression=widened)
        return replace(self, factors=factors)

    def rebound(self, change: Callable[[Binding], Binding]) -> "Design":
        """Apply a change to every outside object that the formula refers to."""
        factors = {
            name: replace(factor, expression=factor.expression.rebound(change))
            for name, factor in self.factors.items()
        }
        return replace(self, factors=factors)

    def to_state(self) -> dict[str, Any]:
        """Describe the design in plain values."""
        return {
            "time": self.time,
            "factors": {name: factor.to_state() for name, factor in self.factors.items()},
            "terms": [asdict(term) for term in self.terms],
            "offsets": self.offsets,
            "names": self.names,
            "strata": self.strata,
            "reference": self.reference.to_state(),
        }

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> "Design":
        """Undo `to_state`."""
        rebuilt = {
            "factors": {name: Factor.from_state(item) for name, item in state["factors"].items()},
            "terms": [Term(**term) for term in state["terms"]],
            "reference": Rows.from_state(state["reference"]),
        }
        return cls(**{**state, **rebuilt})


class _TimeLabels:
    """Row labels for error messages when rows are evaluated at times of the package's choosing."""

    def __init__(self, times: Floats) -> None:
        self.times = times

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, rows: Any) -> list[str]:
        return [f"at time {time:g}" for time in self.times[rows][:6]]


def learn_design(
    formula: Formula, columns: Columns, labels: pd.Index, time: str, strata: str | None
) -> tuple[Design, Rows]:
    """Fix knots, levels and codings on the rows to be fitted; give the design and those rows."""
    factors, values, contrasts = {}, {}, {}
    for name, expression in formula.factors.items():
        factors[name], values[name], contrasts[name] = learn_factor(
            expression, columns, labels, categorical=name == strata
        )
    timed = [name for name, item in formula.factors.items() if time in item.columns.values()]
    for name, factor in factors.items():
        _check_factor(name, factor, name in timed, name in formula.offsets, name == strata)

    terms = list(formula.terms)
    if strata is not None:
        of_time = {name for name in timed if columns_of([factors[name].expression]) == [time]}
        terms = [(strata,)] + [(strata, *t) if set(t) <= of_time else t for t in terms if t]
    if not terms:
        raise DataError("The formula leaves nothing to estimate.")
    coded, names = code_terms(terms, factors, contrasts)
    check_limit("design columns", len(names), "The formula", "Use fewer terms.")
    check_limit("design cells", len(names) * len(labels), "The formula", "Use fewer terms.")

    beside_time = [n for n in columns_of(factors[name].expression for name in timed) if n != time]
    rows = Rows(
        len(labels),
        {name: value for name, value in values.items() if name not in timed},
        {name: columns[name] for name in beside_time},
    )
    reference = Rows(
        1,
        {name: _reference_value(name, factors[name], coded) for name in rows.values},
        {name: _reference_cell(column) for name, column in rows.columns.items()},
    )
    return Design(time, factors, coded, list(formula.offsets), names, strata, reference), rows


def _check_factor(name: str, factor: Factor, timed: bool, offset: bool, strata: bool) -> None:
    if timed and not factor.rowwise:
        raise DataError(
            f"{name} depends on other rows than its own, so it is no function of time. Write out "
            "the constants it uses, or use center() or standardize()."
        )
    if timed and factor.levels is not None:
        raise DataError(
            f"{name} makes categories of time. Terms in time must be numeric; for an effect that "
            "applies to whole rows, such as a period or season, make it a column."
        )
    if offset and (factor.levels is not None or factor.width != 1):
        raise DataError(f"{name} must be one column of numbers.")
    if not strata and factor.levels is not None and len(factor.levels) < 2:
        raise DataError(
            f"{name} is {factor.levels[0]!r} in every row used, so it has no effect to estimate. "
            "Remove it from the formula."
        )


def _reference_value(name: str, factor: Factor, terms: list[Term]) -> np.ndarray:
    """Give zero, or the level that the contrasts leave out (the first if they leave out none)."""
    if factor.levels is None:
        return np.zeros((1, factor.width))
    for coded, contrast in (
        item for term in terms for product in term.products for item in product
    ):
        if coded == name and contrast is not None and not contrast.any(axis=1).all():
            return np.array([contrast.any(axis=1).argmin()])
    return np.array([0])


def _reference_cell(column: pd.Series) -> pd.Series:
    """Give zero for a column of numbers, and the first level for any other."""
    if column.dtype.kind in "iuf":
        return pd.Series([0], dtype=column.dtype)
    return column.sort_values().iloc[:1].reset_index(drop=True)
