"""Errors from results that name the user's call, and never the class behind it."""

import inspect
from types import FunctionType

from panelcount.arguments import suggests_keywords
from panelcount.errors import suggestion

# R's and SAS's words for members.
_OURS = {
    **dict.fromkeys(("coef", "coefficients", "fixef"), "params"),
    **dict.fromkeys(("hazard_ratios", "hazard_ratios_", "irr"), "rate_ratios"),
    **dict.fromkeys(("resid", "residuals"), "resid_response"),
    **dict.fromkeys(("emmeans", "lsmeans"), "standardize"),
    "se": "bse",
    "vcov": "cov_params",
    "logLik": "llf",
    "ranef": "random_effects",
    "VarCorr": "random_params",
    "anova": "wald_test_terms",
    "basehaz": "baseline",
    "zph": "test_proportionality",
}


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
    if _OURS.get(name) in members:
        hint = f" Use {_OURS[name]!r}."
    return AttributeError(f"The results of {call} have no {name!r}.{hint}")
