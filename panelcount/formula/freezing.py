"""Copies of the caller's objects, so that nothing done after a fit can change what its formula means."""

import contextlib
import copy
import functools
import sys
import sysconfig
from collections.abc import Iterator
from types import CellType, CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np

_INSTALLED = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})


def is_fixed(value: object) -> bool:
    """Tell whether an object is a module, class or function of a library, and not the user's own."""
    if isinstance(value, FunctionType):
        module = value.__globals__.get("__name__")
    elif isinstance(value, ModuleType | type):
        module = value.__name__ if isinstance(value, ModuleType) else value.__module__
    else:
        owner = getattr(value, "__self__", None)  # A built-in method belongs to its object.
        built_in = isinstance(value, type(len)) and isinstance(owner, ModuleType | None)
        return built_in or isinstance(value, np.ufunc | type(np.mean))
    package = str(module).partition(".")[0]
    if package == "panelcount" or package in sys.stdlib_module_names:
        return True
    file = getattr(sys.modules.get(package), "__file__", None) or ""
    return package != "__main__" and (file.startswith(_INSTALLED) or "site-packages" in file)


def frozen(value: Any, seen: dict[int, Any] | None = None) -> Any:
    """Copy an object with all that it refers to; for a function, the variables that it reads."""
    seen = {} if seen is None else seen
    if id(value) in seen:
        return seen[id(value)]
    if isinstance(value, str | int | float | ModuleType | type | None) or is_fixed(value):
        return value
    if isinstance(value, FunctionType):
        return _frozen_function(value, seen)
    seen[id(value)] = value  # An object that holds itself keeps the original there.
    seen[id(value)] = _frozen_object(value, seen)
    return seen[id(value)]


def _frozen_object(value: Any, seen: dict[int, Any]) -> Any:
    if type(value) in (list, tuple):
        return type(value)(frozen(item, seen) for item in value)
    if type(value) is dict:
        return {key: frozen(item, seen) for key, item in value.items()}
    if isinstance(value, functools.partial):
        function, args, keywords = (
            frozen(p, seen) for p in (value.func, value.args, value.keywords)
        )
        return functools.partial(function, *args, **keywords)
    if isinstance(value, MethodType):
        return MethodType(frozen(value.__func__, seen), frozen(value.__self__, seen))
    if isinstance(value, np.vectorize):
        clone = copy.copy(value)
        vars(clone).update(pyfunc=frozen(value.pyfunc, seen), _ufunc={})
        return clone
    try:
        if isinstance(value, SimpleNamespace) or not is_fixed(type(value)):
            clone = copy.copy(value)
            vars(clone).update({name: frozen(item, seen) for name, item in vars(value).items()})
            return clone
        return copy.deepcopy(value)
    except Exception:  # An open file or a connection cannot be copied.
        return value


def _frozen_function(function: FunctionType, seen: dict[int, Any]) -> FunctionType:
    """Give the function its own copy of the globals and enclosing variables that it reads."""
    space, cells, names = (
        function.__globals__,
        function.__closure__ or (),
        {*_names(function.__code__)},
    )
    read = {name: space[name] for name in names if name in space}
    defaults = function.__defaults__, function.__kwdefaults__
    if not cells and not any(defaults) and all(map(is_fixed, read.values())):
        return function  # It reads nothing that can change, and so can be saved by its name.
    own: dict[str, Any] = {
        name: space[name] for name in ("__builtins__", "__name__") if name in space
    }
    if names & {"globals", "eval"}:
        own |= space
    copies = tuple(CellType() for _ in cells)
    clone = seen[id(function)] = FunctionType(
        function.__code__, own, function.__name__, None, copies
    )
    own |= {name: _snapshot(item, names, seen) for name, item in read.items()}
    for cell, target in zip(cells, copies, strict=True):
        with contextlib.suppress(ValueError):  # An empty cell stays so.
            target.cell_contents = _snapshot(cell.cell_contents, names, seen)
    clone.__defaults__, clone.__kwdefaults__ = (frozen(item, seen) for item in defaults)
    vars(clone).update(vars(function))
    return clone


def _snapshot(value: object, names: set[str], seen: dict[int, Any]) -> object:
    """Freeze what a function reads; of the user's own module of settings, the members it names."""
    if isinstance(value, ModuleType) and not is_fixed(value):
        members = {name: item for name, item in vars(value).items() if name in names}
        return SimpleNamespace(**{name: frozen(item, seen) for name, item in members.items()})
    return frozen(value, seen)


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)
