"""The B-spline term."""

from typing import Any

import numpy as np
from patsy import stateful_transform
from scipy.interpolate import BSpline

from panelcount.arguments import check_whole, suggests_keywords
from panelcount.errors import ExtrapolationWarning, warn
from panelcount.limits import check_limit
from panelcount.numerics.arrays import Floats

MAX_DEFAULT_KNOTS = 10


class BasisSpline:
    """A B-spline basis with the arguments and columns of patsy's ``bs``.

    With neither `df` nor `knots` it follows Hua and Zhang (2012): the cube root of the number of
    distinct values, rounded up, gives the number of knots, placed at quantiles of those values.
    The attributes of an instance are part of the format of saved results.
    """

    @suggests_keywords
    def memorize_chunk(
        self,
        x: Any,
        df: int | None = None,
        knots: Any = None,
        degree: int = 3,
        include_intercept: bool = False,
        lower_bound: float | None = None,
        upper_bound: float | None = None,
    ) -> None:
        """Choose the knots."""
        x = _vector(x)
        check_whole("degree", degree, 0)
        check_limit("design columns", degree, "degree=", "Lower it.")
        self.degree, self.include_intercept = int(degree), bool(include_intercept)
        self.given_bounds = [lower_bound, upper_bound]
        self.bounds = [np.inf, -np.inf]
        self.cover(x)
        if self.bounds[0] == self.bounds[1]:
            raise ValueError("a spline needs more than one distinct value")
        self.knots = self._interior_knots(x, df, knots)
        if ((self.knots < self.bounds[0]) | (self.knots > self.bounds[1])).any():
            raise ValueError(f"knots must lie between {self.bounds[0]:g} and {self.bounds[1]:g}")

    def _interior_knots(self, x: Floats, df: int | None, knots: Any) -> Floats:
        if knots is not None:
            knots = np.sort(_vector(np.atleast_1d(knots)))
            check_limit("design columns", len(knots), "knots=", "Use fewer.")
        if df is not None:
            fewest = self.degree + self.include_intercept
            check_whole("df", df, max(fewest, 1))
            check_limit("design columns", df, "df=", "Lower it.")
            count = df - fewest
            if knots is not None and len(knots) != count:
                raise ValueError(f"df={df} implies {count} knots, but {len(knots)} were given")
        elif knots is None:
            x = np.unique(x)
            count = min(int(np.ceil(np.cbrt(len(x)))), MAX_DEFAULT_KNOTS, len(x) - self.degree - 1)
        if knots is None:
            knots = np.quantile(x, np.linspace(0, 1, max(count, 0) + 2)[1:-1])
        return np.asarray(knots)

    def memorize_finish(self) -> None:
        """Do nothing more; patsy's protocol asks for this method."""

    def cover(self, x: Any) -> None:
        """Widen the bounds that the user left open so that they hold more values."""
        x = _vector(x)
        seen = [min(self.bounds[0], float(x.min())), max(self.bounds[1], float(x.max()))]
        pairs = zip(self.given_bounds, seen, strict=True)
        self.bounds = [found if given is None else float(given) for given, found in pairs]
        if x.min() < self.bounds[0] or x.max() > self.bounds[1]:
            raise ValueError(
                f"values run from {x.min():g} to {x.max():g}, beyond lower_bound or upper_bound"
            )

    def transform(self, x: Any, *args: Any, **kwargs: Any) -> Floats:
        """Evaluate the basis, which keeps its end values outside its bounds."""
        x, (lower, upper) = _vector(x), self.bounds
        if (x < lower).any() or (x > upper).any():
            warn(
                f"A spline fitted from {lower:g} to {upper:g} is used outside that range, where "
                "it is held at its value at the nearer end.",
                ExtrapolationWarning,
            )
        ends = self.degree + 1
        knots = np.concatenate([[lower] * ends, self.knots, [upper] * ends])
        # A knot on the upper bound leaves an empty last span; stay just inside the one before.
        top = np.nextafter(upper, lower) if (self.knots == upper).any() else upper
        basis = BSpline.design_matrix(np.clip(x, lower, top), knots, self.degree, extrapolate=True)
        return np.asarray(basis.toarray()[:, 0 if self.include_intercept else 1 :])


def _vector(values: Any) -> Floats:
    vector = np.asarray(values, dtype=float)
    if vector.ndim == 2 and vector.shape[1] == 1:
        vector = vector[:, 0]
    if vector.ndim != 1 or not np.isfinite(vector).all():
        raise ValueError("a spline takes one column of finite numbers")
    return vector


bs = stateful_transform(BasisSpline)
