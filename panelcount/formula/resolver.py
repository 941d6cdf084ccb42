"""The walk over a piece of a formula that decides what each of its names stands for."""

import ast
import copy
from typing import Any

import numpy as np
import pandas as pd

from panelcount.data.history import HistoryColumn
from panelcount.data.table import Table
from panelcount.errors import DataError, suggestion
from panelcount.formula.scope import BASES, TERMS, Binding, Scope, own_version


class Resolver(ast.NodeTransformer):
    """Replaces names by slots, and records what each slot stands for."""

    def __init__(self, table: Table, scope: Scope, tree: ast.AST) -> None:
        self.table, self.scope = table, scope
        self.columns: dict[str, str] = {}
        self.bindings: dict[str, Binding] = {}
        self.history: dict[str, HistoryColumn] = {}
        self.in_settings = False
        nodes = list(ast.walk(tree))
        assigned = {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
        self.local = assigned | {node.arg for node in nodes if isinstance(node, ast.arg)}

    def _slot(self) -> str:
        return f"_{len(self.columns) + len(self.bindings)}"

    def _bind(self, name: str, value: object) -> ast.Name:
        slot = self._slot()
        # A copy, so that later changes to the user's list of knots cannot reach a fitted model.
        mutable = isinstance(value, list | dict | np.ndarray | pd.Series)
        self.bindings[slot] = Binding(name, copy.copy(value) if mutable else value)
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

    def _dotted(self, node: ast.expr) -> object:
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
        return ast.Name(self._column(name))

    def _column(self, column: str | HistoryColumn) -> str:
        if isinstance(column, HistoryColumn):
            self.history[column.name] = column
            column = column.name
        slot = self._slot()
        self.columns[slot] = column
        return slot

    def _history_term(self, node: ast.Call, function: object) -> ast.expr:
        """Work out the term's settings now, and put the columns it stands for in its place."""
        code, inner = ast.unparse(node), Resolver(self.table, self.scope, node)
        inner.in_settings = True
        node.func = ast.Name("term")
        node.args = [inner.visit(argument) for argument in node.args]
        node.keywords = [inner.visit(keyword) for keyword in node.keywords]
        if inner.columns:
            raise DataError(f"{code} takes numbers, not columns of the table.")
        names = {slot: binding.value for slot, binding in inner.bindings.items()}
        try:
            source, columns = eval(ast.unparse(node), {**names, "term": function})
        except (TypeError, ValueError) as error:
            raise DataError(f"{code} cannot be evaluated: {error}") from None
        return ast.parse(source.format(*map(self._column, columns)), mode="eval").body

    def visit_Call(self, node: ast.Call) -> ast.expr:
        """Resolve a call, giving each stateful transform a slot of its own."""
        named = isinstance(node.func, ast.Name) and node.func.id not in self.local
        label = ast.unparse(node.func)
        function = self._find(label, called=True) if named else self._dotted(node.func)
        if function is TERMS["Q"] and node.args and isinstance(node.args[0], ast.Constant):
            return self.visit_Name(ast.Name(str(node.args[0].value)))
        if function is TERMS["carryover"] or function is TERMS["n_previous"]:
            return self._history_term(node, function)
        if named or hasattr(function, "__patsy_stateful_transform__"):
            node.func = self._bind(label, function)
        else:
            node.func = self.visit(node.func)
        node.args[:1] = [self.visit(argument) for argument in node.args[:1]]
        outer = self.in_settings
        self.in_settings = outer or any(function is TERMS[name] for name in (*BASES, "C"))
        node.args[1:] = [self.visit(argument) for argument in node.args[1:]]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        self.in_settings = outer
        return node
