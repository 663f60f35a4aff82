"""Reads that fail: which to try again, and how to report the rest without credentials."""

import errno
import random
import time
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

from dsfft.core.errors import DsfftError, SignalError
from dsfft.core.secrets import redact

T = TypeVar("T")

# With a server that fails one request in five, 8 attempts lose one read in 400,000. The pauses
# double, and add up to about 5 s.
ATTEMPTS = 8
FIRST_PAUSE = 0.05
# Retry-After is honoured for this many seconds in all: two windows of a limit per minute.
LONGEST_WAIT = 130.0
_GIVEN_UP = "dsfft has stopped trying."
_BUSY_STATUS = {408, 425, 429, 500, 502, 503, 504}
_BUSY_ERRNO = {errno.EAGAIN, errno.EBUSY, errno.EINTR, errno.EIO, errno.ESTALE}
# By name, since aiohttp and botocore are optional.
_BROKEN_LINK = {"ClientConnectionError", "ClientPayloadError", "IncompleteReadError"}
_HOPELESS = {"ClientSSLError"}


class ShortReadError(OSError):
    """Fewer bytes came than were asked for."""


def http_status(error: BaseException) -> int | None:
    """The status behind an error of aiohttp, gcsfs, botocore or s3fs."""
    for link in _chain(error):
        status = getattr(link, "status", None) or _response(link).get("HTTPStatusCode")
        if isinstance(status := status or vars(link).get("code"), int) and 100 <= status < 600:
            return status
    return None


def is_transient(error: BaseException) -> bool:
    """Whether the same read may work in a moment.

    Causes count too: fsspec raises FileNotFoundError from any failed HEAD request.
    """
    if isinstance(error, DsfftError):
        return False
    if (status := http_status(error)) is not None:
        return status in _BUSY_STATUS
    for link in _chain(error):
        kinds = {kind.__name__ for kind in type(link).__mro__}
        if kinds & _HOPELESS:
            return False
        if isinstance(link, ConnectionError | TimeoutError) or kinds & _BROKEN_LINK:
            return True
        if isinstance(link, OSError) and link.errno in _BUSY_ERRNO:
            return True
    return False


def is_absent(error: BaseException) -> bool:
    """Whether the error means that an object does not exist, and not that asking for it failed."""
    *_, root = _chain(error)
    return isinstance(root, FileNotFoundError) or http_status(error) == 404


def retry_after(error: BaseException) -> float:
    """The seconds for which the server behind an error asked to be left alone, or 0."""
    from urllib3.util import Retry

    for link in _chain(error):
        headers = getattr(link, "headers", None) or _response(link).get("HTTPHeaders") or {}
        if (asked := headers.get("retry-after")) is not None:
            with suppress(Exception):  # neither a number nor a date
                return Retry().parse_retry_after(asked)
    return 0.0


class Patience:
    """The attempts and the waiting that one read has left."""

    def __init__(self) -> None:
        self._attempts, self._waited = 0, 0.0

    def pause_after(self, error: BaseException) -> float | None:
        """Seconds to wait before the next attempt, or None to give up."""
        self._attempts += 1
        if not is_transient(error) or _GIVEN_UP in getattr(error, "__notes__", ()):
            return None
        # Jittered, so that workers do not keep step. The user's seed of `random` is left alone.
        pause = FIRST_PAUSE * 2 ** (self._attempts - 1) * random.SystemRandom().uniform(0.5, 1.0)
        pause += retry_after(error)
        self._waited += pause
        if self._attempts < ATTEMPTS and self._waited <= LONGEST_WAIT:
            return pause
        error.add_note(_GIVEN_UP)  # or a read that contains this one would start over
        return None


def retry(read: Callable[[], T]) -> T:
    """Call `read`, again if it fails for a reason that may pass."""
    patience = Patience()
    while True:
        try:
            return read()
        except Exception as error:
            if (pause := patience.pause_after(error)) is None:
                raise
        time.sleep(pause)


@contextmanager
def reporting(failure: str, secrets: Mapping[str, Any] | None = None) -> Iterator[None]:
    """Turn a library's error into a SignalError that starts with the words `failure`."""
    try:
        yield
    except (DsfftError, MemoryError):
        raise
    except Exception as error:
        story = "".join(traceback.format_exception(error))
        clean = redact(story, secrets) == story
        report = SignalError(f"{failure}: {redact(_explain(error), secrets)}")
        try:
            raise report from (error if clean else None)
        finally:
            report.__context__ = None


def _explain(error: Exception) -> str:
    status = http_status(error)
    *_, root = _chain(error)
    shown = root if isinstance(error, FileNotFoundError) else error
    words = str(shown).rstrip(".")
    if not isinstance(shown, ShortReadError) and type(shown) is not ValueError:
        words = type(shown).__name__ + (f": {words}" if words else "")
    if status is not None and str(status) not in words:
        words += f" (HTTP {status})"
    if status in (401, 403) or "credentials" in words.lower():
        return (
            f"{words}. Access was refused: check the credentials in storage_options or the "
            "environment. A public bucket needs anon=True on S3, and token='anon' on GCS."
        )
    if asked := retry_after(error):
        return f"{words}. The server asks for a pause of {asked:,.0f} s: run the job again later."
    if is_transient(error):
        return f"{words}. Trying again did not help: check the server and the network."
    return f"{words}."


def _response(error: BaseException) -> dict[str, Any]:
    """What an error of botocore says about the response."""
    response = getattr(error, "response", None)
    return response.get("ResponseMetadata", {}) if isinstance(response, dict) else {}


def _chain(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__cause__
