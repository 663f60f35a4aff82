"""Errors that come from the user's function, in words and in a form that crosses processes."""

import pickle
import sys
import traceback
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from dsfft.core.errors import SignalError
from dsfft.core.secrets import redact

# A longer point would bury the rest of the message.
_SHOWN_COORDINATES = 32
# Dask cuts an error of over 10,000 characters down, and drops its cause.
_SHOWN_CHARACTERS = 2000


class FunctionError(SignalError):
    """The user's function failed. `point` is the whole point at fault, if there is one."""

    point: np.ndarray | None = None
    #: The good values of the same evaluation, each stretch with the number of its first point.
    paid: Sequence[tuple[int, np.ndarray]] = ()

    def __reduce__(self) -> tuple[Any, ...]:
        # Dask pickles the cause as well, and loses the whole error if that fails.
        if self.__cause__ is not None:
            self.__cause__ = _portable(self.__cause__)
        self.__context__ = None
        return type(self), self.args, {**vars(self), "__cause__": self.__cause__}


class FailedRun(Exception):
    """A failure that `missing="skip"` leaves out. The text completes "At the point ..., "."""


class RemoteTraceback(Exception):
    """The text of an exception that could not leave its process."""


def _portable(error: BaseException) -> BaseException:
    """A copy of `error` that can be pickled, with its traceback as frames or else as text."""
    import cloudpickle

    text = redact("".join(traceback.format_exception(error)).rstrip())
    try:
        copy = pickle.loads(cloudpickle.dumps(error))
    except Exception:
        return RemoteTraceback(f"\n{text}")
    if copy.__traceback__ is None and error.__traceback__ is not None:
        copy.add_note(text)
    return copy


def fault_at(point: np.ndarray, what: str, advice: str = "") -> FunctionError:
    """An error that says what f did at a (dim,) point, with every digit needed to repeat it."""
    words = [repr(value) for value in point[:_SHOWN_COORDINATES].tolist()]
    if len(point) > len(words):
        words.append(f"... (all {len(point):,} are in the error's `point`)")
    error = FunctionError(f"At the point [{', '.join(words)}], {what} {advice}".rstrip())
    error.point = point.copy()
    return error


def describe(error: BaseException) -> str:
    """An exception in one sentence, with the last line of the user's own code that it passed."""
    text = redact(str(error))[:_SHOWN_CHARACTERS]
    sentence = f"{type(error).__name__}: {text}" if text else type(error).__name__
    package = str(Path(__file__).parents[1] / "signals")
    frames = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if not frame.filename.startswith((package, "<frozen"))
    ]
    libraries = (sys.prefix + "/lib", sys.base_prefix + "/lib")
    frames = [frame for frame in frames if not frame.filename.startswith(libraries)] or frames
    if frames:
        last = frames[-1]
        sentence += f" ({Path(last.filename).name}, line {last.lineno}, in {last.name})"
    return f"{sentence}."
