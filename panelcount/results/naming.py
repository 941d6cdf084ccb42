"""Errors from results that name the user's call, and never the class behind it."""

import inspect
from types import FunctionType

from panelcount.arguments import suggests_keywords
from panelcount.errors import suggestion


def check_arguments_of(results: type) -> None:
    """Make every public method of a class, inherited ones included, check its arguments."""
    for owner in results.__mro__:
        if not owner.__module__.startswith("panelcount."):
            continue
        for name, method in list(vars(owner).items()):
            if isinstance(method, FunctionType) and not name.startswith("_"):
                takes_any = (
                    method.__code__.co_flags & inspect.CO_VARKEYWORDS
                )  # or is checked already
                setattr(owner, name, method if takes_any else suggests_keywords(method))


def no_member(results: object, call: str, name: str) -> AttributeError:
    """Refuse a member that the results of a call do not have."""
    members = [member for member in dir(results) if not member.startswith("_")]
    hint = " They are fitted already." if name == "fit" else suggestion(name, members)
    return AttributeError(f"The results of {call} have no {name!r}.{hint}")
