"""Which of a formula's outside objects hold subjects' data, and so go when the rows are removed."""

import contextlib
import io
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from numbers import Real
from types import CodeType

import cloudpickle
import numpy as np
import pandas as pd

from panelcount.formula.expression import Expression, columns_of
from panelcount.formula.freezing import is_fixed
from panelcount.formula.scope import Binding

_SMALL = 10  # Containers up to this length are settings, such as knots, in a study of any size.


class _Contents(cloudpickle.Pickler):
    """Walks through all that pickling an object would save.

    It notes whether there are `rows`: a table, or a container of `length` entries or more. It
    gathers the other texts and numbers as `cells`.
    """

    def __init__(self, value: object, length: int) -> None:
        super().__init__(io.BytesIO())
        self.length, self.rows = length, False
        self.cells: set[object] = set()
        with contextlib.suppress(Exception):  # What cannot be pickled is not saved either.
            self.dump(value)

    def persistent_id(self, item: object) -> str | None:
        """Note an item; skip its contents if they are known."""
        if isinstance(item, str | Real):
            self.cells.add(item)
        elif isinstance(item, CodeType):
            written = [c for c in item.co_consts if isinstance(c, tuple | frozenset | str)]
            self.cells |= _Contents(written, self.length).cells
            return "code"
        elif isinstance(item, pd.DataFrame | pd.Series) or hasattr(type(item), "to_pandas"):
            self.rows = True
            return "rows"
        elif isinstance(item, np.ndarray | pd.Index):
            self.rows |= item.size >= self.length
            if not self.rows:
                self.cells |= _Contents(item.tolist(), self.length).cells
            return "array"
        elif isinstance(item, list | tuple | dict | set | frozenset) and len(item) >= self.length:
            self.rows = True
            return "rows"
        return None


def withholding(
    expressions: Iterable[Expression],
    n_subjects: int,
    groups: Sequence[Hashable],
    table: Mapping[Hashable, pd.Series],
) -> Callable[[Binding], Binding]:
    """Give the change that withholds each object which holds rows, or any subject's id.

    Ids are the values of the `groups` columns of the fitted `table`, and of any other column of text
    or whole numbers that tells all subjects apart. A number counts as an id only beside its column,
    since any cut-off may equal one. With no table, as on Dask, all that is beside the ids goes.
    """
    private: set[int] = set()
    for expression in expressions:
        own = [
            b for b in expression.bindings.values() if b.record is None and not is_fixed(b.value)
        ]
        if not own:
            continue
        read = columns_of([expression])
        keys = [name for name in read if name in groups or _is_key(table, name, groups, n_subjects)]
        texts = [name for name in groups if name in table and table[name].dtype.kind == "O"]
        for binding in own:
            held = _Contents(binding.value, max(n_subjects, _SMALL + 1))
            named = not isinstance(binding.value, Real) and any(
                name not in table or table[name].isin(held.cells).any() for name in (*keys, *texts)
            )
            if held.rows or named:
                private.add(id(binding))
    return lambda binding: binding.withheld() if id(binding) in private else binding


def _is_key(
    table: Mapping[Hashable, pd.Series], name: str, groups: Sequence[Hashable], n_subjects: int
) -> bool:
    """Tell whether a column has values enough for all subjects, and no two of them share one."""
    if name not in table or table[name].dtype.kind == "f" or table[name].nunique() < n_subjects:
        return False
    pairs = pd.DataFrame({n: table[n] for n in (name, *groups) if n in table}).drop_duplicates()
    return bool(pairs[name].is_unique)
