"""One piece of Python from a formula, with every name resolved once and for all."""

import ast
import copy
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from panelcount.data.table import Table
from panelcount.errors import DataError, suggestion
from panelcount.formula.scope import TERMS, Binding, Scope, own_version
from panelcount.formula.splines import bs
from panelcount.plain import pack, unpack

Columns = Mapping[str, pd.Series]


@dataclass(frozen=True)
class Expression:
    """Code as the user wrote it, and as `source` in which each name is a numbered slot.

    A slot stands for a table column (`columns`) or another object (`bindings`). Slots in `learned`
    are stateful transforms, with the attributes they took from the fitted data.
    """

    code: str
    source: str
    columns: dict[str, str]
    bindings: dict[str, Binding]
    learned: dict[str, dict[str, Any]]

    @classmethod
    def resolve(cls, code: str, table: Table, scope: Scope) -> "Expression":
        """Look up every name in some code."""
        try:
            tree = ast.parse(code, mode="eval")
        except SyntaxError:
            raise DataError(
                f"{code!r} in the formula is not valid Python. A column whose name has spaces or "
                "symbols is written Q('its name')."
            ) from None
        resolver = _Resolver(table, scope, tree)
        source = ast.unparse(resolver.visit(tree))
        return cls(code, source, resolver.columns, resolver.bindings, {})

    @property
    def _tree(self) -> ast.expr:
        return ast.parse(self.source, mode="eval").body

    @property
    def is_column(self) -> bool:
        """Whether the code is nothing but the name of a column."""
        return self.source in self.columns

    def calls(self, term: str) -> bool:
        """Tell whether the outermost operation is a call of one of the formula terms."""
        tree = self._tree
        return isinstance(tree, ast.Call) and ast.unparse(tree.func) in self.slots_of(term)

    def slots_of(self, term: str) -> list[str]:
        """Give the slots that stand for one of the formula terms."""
        return [slot for slot, binding in self.bindings.items() if binding.value is TERMS[term]]

    def learn(self, columns: Columns) -> tuple["Expression", Any]:
        """Fit the stateful transforms; give the expression that remembers them, and its value."""
        learned: dict[str, dict[str, Any]] = {}

        def memorize(slot: str, transform: Any, *args: Any, **kwargs: Any) -> Any:
            transform.memorize_chunk(*args, **kwargs)
            transform.memorize_finish()
            learned[slot] = vars(transform)
            return transform.transform(*args, **kwargs)

        value = self._run(columns, memorize)
        return replace(self._without_settings(), learned=learned), value

    def covering(self, columns: Columns) -> "Expression":
        """Widen the bounds of splines so that they hold further rows."""
        learned = dict(self.learned)

        def widen(slot: str, transform: Any, *args: Any, **kwargs: Any) -> Any:
            if hasattr(transform, "cover"):
                transform.cover(args[0])
                learned[slot] = vars(transform)
            return transform.transform(*args, **kwargs)

        self._run(columns, widen)
        return replace(self, learned=learned)

    def evaluate(self, columns: Columns) -> Any:
        """Give the value for some rows."""
        return self._run(columns, lambda _, transform, *a, **k: transform.transform(*a, **k))

    def _run(self, columns: Columns, on_transform: Callable[..., Any]) -> Any:
        names: dict[str, Any] = {slot: columns[name].copy() for slot, name in self.columns.items()}
        for slot, binding in self.bindings.items():
            if binding.record is not None:
                raise DataError(
                    f"{self.code} needs {binding.name!r}, which these results do not hold. Open "
                    f"them with pcm.load(path, namespace={{{binding.name!r}: ...}})."
                )
            names[slot] = binding.value
            if hasattr(binding.value, "__patsy_stateful_transform__"):
                transform = binding.value.__patsy_stateful_transform__()
                vars(transform).update(self.learned.get(slot, {}))
                names[slot] = partial(on_transform, slot, transform)
        try:
            with np.errstate(all="ignore"):
                return eval(self.source, names)
        except Warning:
            raise
        except Exception as error:
            raise DataError(f"{self.code} cannot be evaluated: {error}") from error

    def _without_settings(self) -> "Expression":
        """Drop the arguments that splines no longer need, and whatever only they refer to."""
        tree, splines = self._tree, self.slots_of("bs")
        for node in ast.walk(tree):
            if isinstance(node, ast.Call) and ast.unparse(node.func) in splines:
                node.args = node.args[:1] or [k.value for k in node.keywords if k.arg == "x"]
                node.keywords = []
        used = {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}
        return replace(
            self,
            source=ast.unparse(tree),
            columns={slot: name for slot, name in self.columns.items() if slot in used},
            bindings={slot: item for slot, item in self.bindings.items() if slot in used},
        )

    def rebound(self, change: Callable[[Binding], Binding]) -> "Expression":
        """Apply a change to every binding."""
        return replace(self, bindings={slot: change(item) for slot, item in self.bindings.items()})

    def to_state(self) -> dict[str, Any]:
        """Describe the expression in plain values."""
        return {
            "code": self.code,
            "source": self.source,
            "columns": self.columns,
            "bindings": {slot: item.to_state() for slot, item in self.bindings.items()},
            "learned": pack(self.learned),
        }

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> "Expression":
        """Undo `to_state`."""
        bindings = {slot: Binding.from_state(item) for slot, item in state["bindings"].items()}
        learned = unpack(state["learned"])
        return cls(state["code"], state["source"], state["columns"], bindings, learned)


def columns_of(expressions: Iterable[Expression]) -> list[str]:
    """List the table columns that some expressions read, each once."""
    return list(dict.fromkeys(name for item in expressions for name in item.columns.values()))


class _Resolver(ast.NodeTransformer):
    """Replaces names by slots, and records what each slot stands for."""

    def __init__(self, table: Table, scope: Scope, tree: ast.AST) -> None:
        self.table, self.scope = table, scope
        self.columns: dict[str, str] = {}
        self.bindings: dict[str, Binding] = {}
        self.in_settings = False
        self.local = {node.arg for node in ast.walk(tree) if isinstance(node, ast.arg)} | {
            node.id
            for node in ast.walk(tree)
            if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)
        }

    def _slot(self) -> str:
        return f"_{len(self.columns) + len(self.bindings)}"

    def _bind(self, name: str, value: Any) -> ast.Name:
        slot = self._slot()
        # A copy, so that later changes to the user's list of knots cannot reach a fitted model.
        kept = (
            copy.copy(value) if isinstance(value, list | dict | np.ndarray | pd.Series) else value
        )
        self.bindings[slot] = Binding(name, kept)
        return ast.Name(slot)

    def _find(self, name: str, called: bool) -> Any:
        try:
            return self.scope.find(name, called)
        except KeyError:
            if called:
                problem = f"calls {name}(), which is not defined.{suggestion(name, TERMS)}"
            else:
                hint = suggestion(name, self.table.names)
                problem = f"uses {name!r}, which is not in the table.{hint} {self.table.listing()}"
            raise DataError(f"The formula {problem}") from None

    def _dotted(self, node: ast.expr) -> Any:
        """Follow a name such as ``patsy.bs`` to its object; None if it is anything else."""
        if isinstance(node, ast.Attribute):
            return own_version(getattr(self._dotted(node.value), node.attr, None))
        if isinstance(node, ast.Name) and node.id not in self.table and node.id not in self.local:
            return self._find(node.id, called=False)
        return None

    def visit_Name(self, node: ast.Name) -> ast.expr:
        """Resolve a variable; an outside one with a value for each row becomes a column."""
        name = node.id
        if name in self.local:
            return node
        if name not in self.table:
            value = self._find(name, called=False)
            vector = isinstance(value, np.ndarray | pd.Series | pd.Categorical | list)
            if self.in_settings or not vector or np.shape(value) != (len(self.table),):
                return self._bind(name, value)
            self.table.attach(name, value)
        slot = self._slot()
        self.columns[slot] = name
        return ast.Name(slot)

    def visit_Call(self, node: ast.Call) -> ast.expr:
        """Resolve a call, giving each stateful transform a slot of its own."""
        named = isinstance(node.func, ast.Name) and node.func.id not in self.local
        label = ast.unparse(node.func)
        function = self._find(label, called=True) if named else self._dotted(node.func)
        if function is TERMS["Q"] and node.args and isinstance(node.args[0], ast.Constant):
            return self.visit_Name(ast.Name(str(node.args[0].value)))
        if named or hasattr(function, "__patsy_stateful_transform__"):
            node.func = self._bind(label, function)
        else:
            node.func = self.visit(node.func)
        node.args[:1] = [self.visit(argument) for argument in node.args[:1]]
        outer = self.in_settings
        self.in_settings = outer or function is bs or function is TERMS["C"]
        node.args[1:] = [self.visit(argument) for argument in node.args[1:]]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        self.in_settings = outer
        return node
