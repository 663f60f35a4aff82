"""Functions given as text, "module:name" or "file.py:name", which each thread loads for itself.

A thread gets its own instance of the named module, so a model that lives there need be neither
picklable nor thread-safe, and threads that wait still overlap. Where threads would get one and
the same object all the same, their calls take turns.
"""

import hashlib
import importlib
import importlib.util
import inspect
import linecache
import os
import socket
import sys
import threading
import tokenize
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from types import ModuleType
from typing import Any
from weakref import WeakValueDictionary

from dsfft.core.errors import ArgumentError, ArgumentTypeError, SignalError
from dsfft.core.secrets import redact
from dsfft.signals.faults import FunctionError, describe

# Start-up code is no more thread-safe than the model, so modules run one at a time.
_LOADING = threading.RLock()
_in_progress: set[str] = set()


class ModelLock:
    """The lock on one model, and the thread that first loaded it."""

    def __init__(self, model: object) -> None:
        self.model = model  # held, so that its id stays its own
        self.lock = threading.RLock()
        self.thread = threading.current_thread()


_locks: WeakValueDictionary[int, ModelLock] = WeakValueDictionary()


def _model_of(function: Callable[..., Any]) -> object:
    return function.__self__ if inspect.ismethod(function) else function


def _digest(source: str) -> str:
    return hashlib.sha256(source.encode()).hexdigest()[:16]


class Named:
    """A callable that pickles as its name and, for a file, the file's text."""

    def __init__(self, text: str) -> None:
        self.place, _, self.name = text.rpartition(":")
        is_file = self.place.lower().endswith(".py")
        words = self.name.split(".") + ([] if is_file else self.place.split("."))
        if "://" in text or not all(word.isidentifier() for word in words):
            raise ArgumentError(
                'As text, f must be "module:name", "file.py:name" or '
                f'"umbridge+http://host:port/model", not {redact(text)!r}.'
            )
        self.source: str | None = None
        self.folder: str | None = None
        #: Set once the function has loaded where the job starts.
        self.identity: str | None = None
        self._local = threading.local()
        if is_file:
            self._read_file()
        elif self._only_in_current_folder():
            # `python -m` looks there, but an installed command does not.
            self.folder = os.getcwd()
            if os.path.isfile(f"{self.place}.py"):
                self.place += ".py"
                self._read_file()
        try:
            function, _ = self.load()
        except SignalError as error:
            if self.source is None and _is_missing(error.__cause__, self.place):
                raise ArgumentError(
                    f"There is no module named {self.place!r}. Install it, or give the path of "
                    f'its file, as in "model.py:{self.name}".'
                ) from None
            raise
        self.identity = self._identify(function)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_local": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _local=threading.local())

    def load(self) -> tuple[Callable[..., Any], ModelLock]:
        """This thread's function, and the lock to hold while calling it and reading its result."""
        if not hasattr(self._local, "loaded"):
            with _LOADING:
                function = self._load_once()
                model = _model_of(function)
                self._local.loaded = function, _locks.setdefault(id(model), ModelLock(model))
        return self._local.loaded

    def _read_file(self) -> None:
        path = Path(self.place).expanduser().absolute()
        try:
            with tokenize.open(path) as file:
                self.source = file.read()
        except (OSError, SyntaxError, UnicodeError) as error:
            reason = getattr(error, "strerror", None) or error
            raise ArgumentError(f"The file {path} cannot be read: {reason}.") from None
        self.place, self.folder = str(path), str(path.parent)

    def _only_in_current_folder(self) -> bool:
        top = self.place.partition(".")[0]
        if top in sys.modules or not (os.path.isdir(top) or os.path.isfile(f"{top}.py")):
            return False
        return importlib.util.find_spec(top) is None

    def _identify(self, function: Callable[..., Any]) -> str:
        if self.source is not None:
            return f"{Path(self.place).name}:{self.name}#{_digest(self.source)}"
        # A package often takes the function from one of its modules, so both count.
        modules = dict.fromkeys((sys.modules.get(self.place), inspect.getmodule(function)))
        return f"{self.place}:{self.name}#{_digest(''.join(map(_source_of, modules)))}"

    def _load_once(self) -> Callable[..., Any]:
        if self.place in _in_progress:
            raise ArgumentError(
                f"Loading {self.place} starts a job on {self.place} again. "
                'Put that code under `if __name__ == "__main__":`.'
            )
        if self.folder is not None and self.folder not in sys.path:
            sys.path.append(self.folder)
        _in_progress.add(self.place)
        try:
            return self._from_module() if self.source is None else self._from_file(self.source)
        except (ArgumentError, ArgumentTypeError):
            raise
        except (Exception, SystemExit) as error:
            raise FunctionError(self._explain(error)) from error
        finally:
            _in_progress.discard(self.place)

    def _from_file(self, source: str) -> Callable[..., Any]:
        name = f"_dsfft_file_{_digest(self.place + source)}"
        # With no modification time the entry is kept, so tracebacks show lines on any machine.
        linecache.cache[self.place] = (len(source), None, source.splitlines(True), self.place)
        module = ModuleType(name)
        module.__file__ = self.place
        # Dataclasses and pickle look a class's module up by name.
        earlier = sys.modules.get(name)
        sys.modules[name] = module
        try:
            exec(compile(source, self.place, "exec", dont_inherit=True), vars(module))
        except BaseException as error:
            del sys.modules[name]
            if earlier is not None:
                module = sys.modules[name] = earlier
            # A model that can exist only once (a port, a licence) is shared instead.
            if not (isinstance(error, Exception) and earlier and self._may_share(earlier)):
                raise
        return self._find(module)

    def _from_module(self) -> Callable[..., Any]:
        importlib.invalidate_caches()
        module = importlib.import_module(self.place)
        function = self._find(module)
        guard = _locks.get(id(_model_of(function)))
        if guard is None or guard.thread is threading.current_thread():
            return function
        spec = getattr(module, "__spec__", None)
        if self.place == "__main__" or spec is None or not str(spec.origin).endswith(".py"):
            return function
        if hasattr(module, "__path__") and inspect.getmodule(function) is not module:
            return function  # running the package again would hand back the same object
        with suppress(Exception):
            copy = importlib.util.module_from_spec(spec)
            spec.loader.exec_module(copy)
            return self._find(copy)
        return function

    def _may_share(self, module: ModuleType) -> bool:
        """A new job reports a failed load, unless a model that is still in use explains it."""
        return self.identity is not None or id(_model_of(self._find(module))) in _locks

    def _find(self, module: ModuleType) -> Callable[..., Any]:
        found: Any = module
        for word in self.name.split("."):
            if not hasattr(found, word):
                names = [
                    name
                    for name, value in vars(module).items()
                    if callable(value) and getattr(value, "__module__", None) == module.__name__
                ]
                hint = f" It defines: {', '.join(names[:10])}." if names else ""
                raise ArgumentError(f"{self.place} has no {self.name!r}.{hint}")
            found = getattr(found, word)
        if not callable(found):
            raise ArgumentTypeError(
                f"{self.name!r} in {self.place} is of type {type(found).__name__}, not a function."
            )
        return found

    def _explain(self, error: BaseException) -> str:
        if self.identity is None or not isinstance(error, ModuleNotFoundError):
            return f"Loading {self.place} raised {describe(error)}"
        if self.source is None:
            fix = ', or give f as "file.py:name", which is sent to them'
        else:
            fix = f": {Path(self.place).name} is sent to them, but what it imports is not"
        return (
            f"A worker on {socket.gethostname()} cannot import the module {error.name!r}, "
            f"which f needs. Install it on every worker{fix}."
        )


def _is_missing(error: BaseException | None, module: str) -> bool:
    """Whether `module` itself is absent, rather than something that it imports."""
    return isinstance(error, ModuleNotFoundError) and f"{module}.".startswith(f"{error.name}.")


def _source_of(module: ModuleType | None) -> str:
    """A module's file as text, compiled or not; nothing for a built-in one."""
    try:
        return Path(getattr(module, "__file__", None) or "").read_text("latin-1")
    except OSError:
        return ""
