"""The errors and the warning that dsfft raises."""

import importlib
from types import ModuleType


class DsfftError(Exception):
    """The base of every error that dsfft raises.

    One for a bad argument is also a `ValueError` or a `TypeError`, and one for a missing extra an
    `ImportError`.
    """


class ArgumentError(DsfftError, ValueError):
    """An argument has a value that cannot be used."""


class ArgumentTypeError(DsfftError, TypeError):
    """An argument has a type that cannot be used."""


class SignalError(DsfftError):
    """The signal could not be read, or gave values that cannot be used."""


class StoreError(DsfftError):
    """A result store cannot be read or written."""


class ClusterError(DsfftError):
    """The Dask workers could not run the job."""


class MissingExtraError(DsfftError, ImportError):
    """An optional dependency is not installed."""


class IncompleteWarning(UserWarning):
    """A job ended before it reached its goal."""


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{purpose} needs {module.partition('.')[0]}, which could not be imported ({error}). "
            f'In your clone of dsfft, run: pip install ".[{extra}]"'
        ) from error
