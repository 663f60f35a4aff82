"""Keeping credentials out of stores, logs and errors."""

import re
from collections.abc import Iterator, Mapping
from typing import Any
from urllib.parse import quote, quote_plus

_HIDDEN = "***"
# People paste passwords unescaped, so one may hold "@" or "/". Digits before a "/" are a port.
_USER = re.compile(r"(?<=://)(?:[^\s/:@\[]*:(?!\d+(?:[/?'\",]|\s)|//)(?:(?!://)\S)*|[^\s/]*)@")
# A bucket has no port.
_BUCKET_USER = re.compile(r"\b((?:s3a?|gc?s)://)[^\s/:@]*:(?!:)(?:(?!://)\S)*@", re.IGNORECASE)
# The query of a URL, or of the bare path by which HTTP libraries name a request.
_QUERY = re.compile(r"(://[^\s?]*|/[^\s?/]*(?=\?[^\s=]+=))\?(?:(?!::)[^\s\"'<>])*")
# An option shorter than this is hidden only as a whole word, or no message would stay legible.
_SHORT = 6


def redact(text: str, storage_options: Mapping[str, Any] | None = None) -> str:
    """Return `text` without the user, password and query of any URL, or the values of options."""
    text = _QUERY.sub(r"\1", _USER.sub("", _BUCKET_USER.sub(r"\1", str(text))))
    for secret in sorted(set(_strings(storage_options)), key=len, reverse=True):
        pattern = re.escape(secret)
        if len(secret) < _SHORT:
            pattern = rf"(?<![\w.-]){pattern}(?![\w-])"
        text = re.sub(pattern, _HIDDEN, text)
    return text


def _strings(value: Any) -> Iterator[str]:
    """Every text among nested options, in each spelling that a library might print."""
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    if isinstance(value, str):
        if value.strip():
            yield from (value, quote(value, safe=""), quote_plus(value), repr(value)[1:-1])
        scheme, _, token = value.partition(" ")
        if scheme.lower() in ("basic", "bearer", "token"):
            yield from _strings(token)
    elif isinstance(value, Mapping):
        yield from _strings(list(value.values()))
    elif isinstance(value, list | tuple | set | frozenset):
        for item in value:
            yield from _strings(item)
