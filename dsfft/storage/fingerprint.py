"""A callable's code and the state that it has captured, as hashes that a store can hold."""

import dis
import functools
import hashlib
import importlib.util
import io
import logging
import os
import random
import site
import sys
import sysconfig
import threading
import types
from collections import deque
from collections.abc import Container, Iterator
from typing import Any

import numpy as np

# A mark is one of these letters, then a hash.
CODE, DATA, NUMBER, COLLECTION, OTHER, UNKNOWN = "cdnlo?"
# Beyond these limits a callable's state is not known, and is settled by sampling.
_MAX_DEPTH = 12
_MAX_MARKS = 400
_MAX_VISITS = 200_000
# A longer collection is one mark, and not one per item.
_MAX_ITEMS = 16

# These take no part in a function's values.
_INERT = (
    type(threading.Lock()),
    type(threading.RLock()),
    threading.Condition,
    threading.Event,
    threading.Semaphore,
    threading.local,
    logging.Logger,
    io.IOBase,
    np.random.Generator,
    np.random.RandomState,
    random.Random,
)
_TEXTUAL = (str, bytes, bytearray, bool, type(None), type(...), range, slice, os.PathLike, np.dtype)


def fingerprint(function: Any, counters: Container[str] = ()) -> dict[str, str]:
    """A mark for each part of a callable, by the path that leads to it.

    The path "" is the callable's own code, or that of its class. Long collections whose paths
    have their `digest` in `counters` are not looked into.
    """
    marks: dict[str, str] = {}
    try:
        for path, mark in _Walk(counters).visit("", function, 0):
            marks[path] = mark
            if len(marks) > _MAX_MARKS:
                raise OverflowError
    except Exception:  # the user's objects can raise anything, even when only looked at
        marks[UNKNOWN] = UNKNOWN
    return marks


def digest(*parts: Any) -> str:
    hashed = hashlib.sha256()
    for part in parts:
        hashed.update(part if isinstance(part, memoryview) else repr(part).encode(errors="replace"))
    return hashed.hexdigest()[:16]


@functools.cache
def _libraries() -> tuple[str, ...]:
    ours = os.path.dirname(os.path.dirname(__file__))
    folders = (sysconfig.get_path("stdlib"), site.getusersitepackages(), *site.getsitepackages())
    return tuple(os.path.join(folder, "") for folder in (ours, *folders))


def _installed(module: str | None) -> bool:
    """Whether a module's code is a library's, for which its name is mark enough."""
    if module in sys.builtin_module_names:
        return True
    file = getattr(sys.modules.get(module or ""), "__file__", None) or ""
    return module != "__main__" and file.startswith(_libraries())


def _code(code: types.CodeType) -> tuple[Any, ...]:
    """What a function does, without its name, its place in a file or its comments."""
    constants = [
        _code(c) if isinstance(c, types.CodeType) else sorted(map(repr, c)) if _is_set(c) else c
        for c in code.co_consts
    ]
    return code.co_code, constants, code.co_names, code.co_argcount


def _is_set(value: Any) -> bool:
    return isinstance(value, set | frozenset)


def _names(code: types.CodeType) -> list[str]:
    inner = (_names(c) for c in code.co_consts if isinstance(c, types.CodeType))
    return sorted(set(code.co_names).union(*inner))


def _imports_own_code(code: types.CodeType) -> bool:
    """Whether a function imports, when it is called, a module that is not a library's."""
    for step in dis.get_instructions(code):
        if isinstance(step.argval, types.CodeType) and _imports_own_code(step.argval):
            return True
        if step.opname == "IMPORT_NAME":
            top = step.argval.partition(".")[0]
            spec = importlib.util.find_spec(top) if top else None
            origin = getattr(spec, "origin", None) or ""
            if top not in sys.stdlib_module_names and not origin.startswith(_libraries()):
                return True
    return False


Marks = Iterator[tuple[str, str]]


class _Walk:
    def __init__(self, counters: Container[str]) -> None:
        self._counters = counters
        # The objects are held, so that no id is used twice.
        self._seen: dict[int, tuple[str, Any]] = {}
        self._visits = 0

    def visit(self, path: str, value: Any, depth: int) -> Marks:
        self._visits += 1
        if self._visits > _MAX_VISITS:
            raise OverflowError
        if isinstance(value, _TEXTUAL):
            yield path, OTHER + digest(value)
        elif isinstance(value, int | float | complex | np.number):
            yield path, NUMBER + digest(value)
        elif isinstance(value, _INERT):
            yield path, OTHER + digest(type(value).__name__)
        elif isinstance(value, np.ndarray) and not value.dtype.hasobject:
            data = np.ascontiguousarray(value).reshape(-1).view(np.uint8).data
            mask = np.ma.getmask(value).tobytes()
            kind = NUMBER if value.size == 1 else DATA
            yield path, kind + digest(value.dtype.str, value.shape, data, mask)
        elif id(value) in self._seen:
            yield path, OTHER + digest(self._seen[id(value)][0])
        elif depth > _MAX_DEPTH:
            yield path, UNKNOWN
        else:
            if not isinstance(value, tuple | frozenset):
                self._seen[id(value)] = (path, value)
            yield from self._compound(path, value, depth + 1)

    def _compound(self, path: str, value: Any, depth: int) -> Marks:
        if isinstance(value, types.FunctionType):
            yield from self._function(path, value, depth)
        elif isinstance(value, types.MethodType):
            yield from self.visit(path, value.__func__, depth)
            yield from self.visit(f"{path}.self", value.__self__, depth)
        elif isinstance(value, functools.partial):
            yield from self.visit(path, value.func, depth)
            yield from self._each(f"{path}.given", enumerate(value.args), depth)
            yield from self._each(f"{path}.given", value.keywords.items(), depth)
        elif isinstance(value, types.ModuleType):
            yield path, OTHER + digest(value.__name__)
        elif isinstance(value, type):
            yield from self._class(path, value, depth)
        elif isinstance(value, list | tuple | deque | dict | set | frozenset):
            yield from self._collection(path, value, depth)
        else:
            yield from self._instance(path, value, depth)

    def _each(self, path: str, items: Any, depth: int) -> Marks:
        for name, item in list(items):
            yield from self.visit(f"{path}.{name}", item, depth)

    def _function(self, path: str, function: types.FunctionType, depth: int) -> Marks:
        code, space = function.__code__, function.__globals__
        if _installed(space.get("__name__")):
            yield path, CODE + digest(space["__name__"], code.co_qualname)
        else:
            yield path, CODE + digest(_code(code))
            if _imports_own_code(code):
                yield f"{path}.import", UNKNOWN
            names = _names(code)
            for name in filter(space.__contains__, names):
                value = space[name]
                yield from self.visit(f"{path}.{name}", value, depth)
                if isinstance(value, types.ModuleType) and not _installed(value.__name__):
                    used = [(n, v) for n, v in sorted(vars(value).items()) if n in names]
                    yield from self._each(f"{path}.{name}", used, depth)
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            try:
                value = cell.cell_contents
            except ValueError:
                continue
            yield from self.visit(f"{path}.{name}", value, depth)
        yield from self._each(f"{path}.default", enumerate(function.__defaults__ or ()), depth)
        yield from self._each(f"{path}.default", (function.__kwdefaults__ or {}).items(), depth)
        yield from self._each(f"{path}.attribute", vars(function).items(), depth)

    def _class(self, path: str, kind: type, depth: int) -> Marks:
        own = [base for base in kind.__mro__ if not _installed(base.__module__)]
        members = {name: v for base in reversed(own) for name, v in vars(base).items()}
        yield path, CODE + digest(kind.__qualname__)
        for name, member in sorted(members.items()):
            # What the constructor did is in the instance.
            if name == "__call__" or not name.startswith(("__", "_abc_")):
                member = getattr(member, "fget", None) or getattr(member, "__func__", member)
                if not isinstance(member, types.MemberDescriptorType):
                    yield from self.visit(f"{path}.class.{name}", member, depth)

    def _collection(self, path: str, value: Any, depth: int) -> Marks:
        if len(value) > _MAX_ITEMS and digest(path) in self._counters:
            yield path, COLLECTION
            return
        if isinstance(value, dict):
            items = [(digest(*self.visit("", key, depth)), v) for key, v in list(value.items())]
        elif _is_set(value):
            marks = sorted(digest(*self.visit("", item, depth)) for item in list(value))
            items = list(enumerate(marks))  # type: ignore[arg-type]
        else:
            items = list(enumerate(value))  # type: ignore[arg-type]
        if len(items) <= _MAX_ITEMS:
            # Items are marked apart, since a counter often shares a dict with a parameter.
            yield path, COLLECTION + digest([name for name, _ in items])
            yield from self._each(path, items, depth)
            return
        inner = list(self._each("", items, depth))
        unknown = any(mark == UNKNOWN for _, mark in inner)
        # A long dict may hold parameters beside a counter, so it is never taken for one.
        kind = OTHER if isinstance(value, dict) else COLLECTION
        yield path, UNKNOWN if unknown else kind + digest(inner)

    def _instance(self, path: str, value: Any, depth: int) -> Marks:
        yield from self._class(path, type(value), depth)
        # Caching and compiling wrappers hold state that only mirrors the function inside.
        inner = getattr(value, "__dict__", {}).get("py_func")
        if type(value).__name__ == "_lru_cache_wrapper":
            inner = value.__wrapped__
        if inner is not None:
            yield from self.visit(f"{path}.wrapped", inner, depth)
            return
        if hasattr(value, "__dict__") and not _installed(type(value).__module__):
            yield from self._each(path, sorted(vars(value).items()), depth)
            if not hasattr(value, "__slots__") and all(
                base is object or not _installed(base.__module__) for base in type(value).__mro__
            ):
                return
        try:
            # What pickle would take, without running pickle.
            parts = value.__reduce_ex__(4) if not isinstance(value, np.ufunc) else value.__name__
        except Exception:
            yield f"{path}.state", UNKNOWN
            return
        if isinstance(parts, str):
            yield f"{path}.name", CODE + digest(parts)
            return
        _, arguments, *rest = parts
        state = rest[0] if rest else None
        yield from self._each(f"{path}.made", enumerate(arguments), depth)
        named = sorted(state.items()) if isinstance(state, dict) else [("state", state)]
        yield from self._each(f"{path}.state", named, depth)
        yield from self._each(f"{path}.items", enumerate(list(i or ()) for i in rest[1:3]), depth)
