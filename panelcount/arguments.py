"""Checks on the arguments of public functions."""

import functools
import inspect
import math
from collections.abc import Callable, Sequence
from numbers import Integral, Real
from typing import Any, ParamSpec, TypeVar

import numpy as np

from panelcount.errors import suggestion

P = ParamSpec("P")
R = TypeVar("R")
Seed = int | np.random.Generator | None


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
