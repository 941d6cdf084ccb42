"""The random effects of `mixed`, however they are written."""

import re
from collections.abc import Hashable
from dataclasses import dataclass

from panelcount.arguments import Groups
from panelcount.data.table import Table
from panelcount.errors import DataError
from panelcount.formula.random_terms import RandomTerm, random_terms, without


@dataclass(frozen=True)
class RandomEffects:
    """A formula of `fixed` terms, a one-sided one of `random` terms, and the subject."""

    fixed: str
    random: str
    groups: Groups

    @classmethod
    def of(cls, formula: str, random: str, groups: Groups, table: Table) -> "RandomEffects":
        """Read ``(terms | id)`` in the formula as lme4 does, or ``~ terms | id`` as nlme does."""
        if not isinstance(formula, str) or not isinstance(random, str):
            return cls(formula, random, groups)  # The parser has the words for it.
        right = random.strip().removeprefix("~").strip()
        inline = [term for term in random_terms(formula) if not is_condition(term, table)]
        apart = [*random_terms(f"~ {right}")] or [*random_terms(f"~ ({right})")]
        apart = [term for term in apart if not is_condition(term, table)]
        if not (terms := inline + apart):
            return cls(formula, random, groups)
        columns = [term.columns for term in terms]
        if inline and right != "1":
            raise DataError("Give the random effects once: in the formula, or in random=.")
        if any(names != columns[0] for names in columns):
            raise DataError(
                "mixed takes one grouping factor, the subject, and so no nested or crossed random "
                "effects. Keep (1 | id), and allow for the other with cluster= or C()."
            )
        if len(terms) > 1:
            raise DataError(
                "Two brackets for one subject ask for uncorrelated random effects, and mixed always "
                f"estimates their correlation. Write them in one, as in (1 + x | {terms[0].group})."
            )
        if apart and apart[0].last - apart[0].first < len(right):
            raise DataError(f"random={random!r} must have all its terms before the bar.")
        fixed = without(formula, inline[0]) if inline else formula
        return cls(fixed, f"~ {terms[0].terms}", _subject(columns[0], groups, table))

    @property
    def has_slopes(self) -> bool:
        """Whether anything but the intercept is random."""
        return str(self.random).rpartition("~")[2].strip() != "1"


def is_condition(term: RandomTerm, table: Table) -> bool:
    """Tell whether a bar means "or": it has a condition or a 0/1 column on its right."""
    if term.bar == "||" or re.match(r"-?\s*[01]\b", term.terms):
        return False
    if term.group in table:
        return bool(table[term.group].dropna().isin([0, 1]).all())
    return bool(re.search(r"[<>=~|&]|\.isin\(", term.group))


def _subject(columns: list[str], groups: Groups, table: Table) -> Groups:
    """Take the columns after the bar as the subject, unless the call or the table names another."""
    for name in columns:
        table[name]  # An unknown name gets the table's own error.
    named: list[Hashable]
    if groups is None:
        named = [name for name in table.names if str(name).lower() == "id"]
        if not named or set(named) & set(columns):
            return columns
    elif isinstance(groups, str | list | tuple):
        named = [groups] if isinstance(groups, str) else list(groups)
    else:
        table.attach("groups=", groups)
        named = ["groups="]
    own, other = (
        table[names[0]].groupby([table[n] for n in names], sort=False, observed=True).ngroup()
        for names in (columns, named)
    )
    if not own.equals(other):
        raise DataError(
            f"The random effects are for {':'.join(columns)}, but the subject is "
            f"{':'.join(map(str, named))}, and mixed has them for subjects only. Write the subject "
            "after the bar, or name it with groups=. For larger groups, use cluster= or C()."
        )
    return groups
