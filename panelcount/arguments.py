"""Checks on the arguments of public functions."""

import functools
import inspect
import math
import re
import textwrap
from collections.abc import Callable, Sequence
from numbers import Integral, Real
from typing import Any, ParamSpec, TypeVar

import numpy as np

from panelcount.errors import suggestion

P = ParamSpec("P")
R = TypeVar("R")
Seed = int | np.random.Generator | None

_DATA_ARGUMENTS = """\
groups : str, list of str or Series, optional
    The subject. By default the column or index level ``id``, in any letter case.
time : str, optional
    Column with the end of each interval. By default the only one of ``t``, ``time`` and
    ``stop``, or else the variable of the only spline.
start : str, optional
    Column with the beginning of each interval, for gaps and late entry. By default the
    column ``start``, or else the subject's previous time, and 0 for the first.
origin : float, date or str, optional
    Time zero: a number, a date or a column. Dates are counted in days from it.
cumulative : bool, optional
    Whether the response is a running total. By default this is read from the data, with an
    error if they leave any doubt.
missing : {"drop", "raise"}, default "drop"
    What to do with a row whose count or covariates are missing."""


def with_data_arguments(function: Callable[P, R]) -> Callable[P, R]:
    """Fill in ``{data_arguments}`` in a docstring with the arguments that every model takes."""
    function.__doc__ = re.sub(
        r"( *)\{data_arguments\}",
        lambda found: textwrap.indent(_DATA_ARGUMENTS, found[1]),
        function.__doc__ or "",
    )
    return function


def suggests_keywords(function: Callable[P, R]) -> Callable[P, R]:
    """Make an unknown keyword a TypeError that proposes the nearest known one."""
    known = [name for name in inspect.signature(function).parameters if name not in ("self", "cls")]

    @functools.wraps(function)
    def checked(*args: P.args, **kwargs: P.kwargs) -> R:
        for name in kwargs:
            if name not in known:
                hint = suggestion(name, known) or f" The arguments are {', '.join(known)}."
                raise TypeError(f"Unexpected keyword argument {name!r}.{hint}")
        return function(*args, **kwargs)

    return checked


def check_choice(name: str, value: Any, choices: Sequence[str | None]) -> None:
    """Require one of a few words."""
    if not isinstance(value, str | None) or value not in choices:
        listed = ", ".join(map(repr, choices))
        raise ValueError(
            f"{name} must be one of {listed}, not {value!r}.{suggestion(value, choices)}"
        )


def check_flag(name: str, value: Any) -> None:
    """Require True or False, so that a word such as "no" is not taken as true."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, not {value!r}.")


def is_number(value: Any) -> bool:
    """Tell whether a value is one finite number."""
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def check_whole(name: str, value: Any, minimum: int) -> None:
    """Require a whole number of at least `minimum`."""
    if not is_number(value) or not isinstance(value, Integral) or int(value) < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")


def check_fraction(name: str, value: Any) -> None:
    """Require a number strictly between 0 and 1."""
    if not is_number(value) or not 0 < value < 1:
        raise ValueError(f"{name} must be a number between 0 and 1, not {value!r}.")
