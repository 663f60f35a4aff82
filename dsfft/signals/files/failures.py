"""Reads that fail: which to try again, and how to report the rest without credentials."""

import errno
import random
import time
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, TypeVar

from dsfft.core.errors import DsfftError, SignalError
from dsfft.core.secrets import redact

T = TypeVar("T")

# With a server that fails one request in five, 8 attempts lose one read in 400,000. The pauses
# double, and add up to about 5 s.
ATTEMPTS = 8
FIRST_PAUSE = 0.05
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
        response = getattr(link, "response", None)
        details = response.get("ResponseMetadata", {}) if isinstance(response, dict) else {}
        status = getattr(link, "status", None) or details.get("HTTPStatusCode")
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


def pauses() -> Iterator[float]:
    """Seconds to wait before each further attempt, jittered so that workers do not keep step."""
    jitter = random.Random()
    for attempt in range(ATTEMPTS - 1):
        yield FIRST_PAUSE * 2**attempt * jitter.uniform(0.5, 1.0)


def retry(read: Callable[[], T]) -> T:
    """Call `read`, again if it fails for a reason that may pass."""
    for pause in pauses():
        try:
            return read()
        except Exception as error:
            if not is_transient(error):
                raise
        time.sleep(pause)
    return read()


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
    if is_transient(error):
        return f"{words}. Trying again did not help: check the server and the network."
    return f"{words}."


def _chain(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__cause__
