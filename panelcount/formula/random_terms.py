"""Random effects written as lme4 and nlme write them: ``(1 + x | id)``."""

import ast
import re
from collections.abc import Iterator
from dataclasses import dataclass

from panelcount.errors import DataError

_TOKEN = re.compile(r"""'[^']*'|"[^"]*"|\|\||[()\[\]{}|]""")
_COLUMN = r"""(?:Q\(\s*(?:'[^']*'|"[^"]*")\s*\)|[^\W\d]\w*)"""


@dataclass(frozen=True)
class RandomTerm:
    """The code ``(terms bar group)``, which lies from `first` to `last` in its formula."""

    terms: str
    bar: str
    group: str
    first: int
    last: int

    @property
    def columns(self) -> list[str]:
        """The columns whose combinations are the groups."""
        written = f"({self.terms} {self.bar} {self.group})"
        if self.bar == "||":
            raise DataError(
                f"{written} asks for uncorrelated random effects, and mixed always estimates their "
                "correlation. Write | for ||."
            )
        if not re.fullmatch(rf"{_COLUMN}(\s*:\s*{_COLUMN})*", self.group):
            raise DataError(
                f"{written} needs the subject's column after the bar: mixed has no nested or crossed "
                "random effects. Write (1 | id), and allow for larger groups with cluster= or C()."
            )
        names = re.findall(_COLUMN, self.group)
        return [ast.literal_eval(n[2:-1].strip()) if n.endswith(")") else n for n in names]


def random_terms(text: str) -> Iterator[RandomTerm]:
    """Find the brackets that are terms of their own and hold a bar."""
    depth, opened, bar = 0, 0, None
    for token in _TOKEN.finditer(text):
        if token[0] in ("(", "[", "{"):
            depth += 1
            if depth == 1:
                opened, bar = token.start(), None
        elif token[0] in ("|", "||") and depth == 1:
            bar = bar or token
        elif token[0] in (")", "]", "}"):
            depth -= 1
            before, after = text[:opened].rstrip()[-1:], text[token.end() :].lstrip()[:1]
            if depth == 0 and bar and before in ("~", "+") and after in ("", "+", "-"):
                terms, group = text[opened + 1 : bar.start()], text[bar.end() : token.start()]
                yield RandomTerm(terms.strip(), bar[0], group.strip(), opened, token.end())


def without(text: str, term: RandomTerm) -> str:
    """Give a formula without one of its random terms."""
    before, after = text[: term.first].rstrip(), text[term.last :]
    return (before[:-1].rstrip() if before.endswith("+") else f"{before} 1") + after
