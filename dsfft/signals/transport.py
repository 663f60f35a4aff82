"""JSON requests to a model server, over reused connections, with retries and time limits.

A simulator may answer in a millisecond or in an hour, so the limit on a request is learnt from
the answers that arrive while it waits. That needs its socket, hence `http.client`.
"""

import json
import random
import re
import socket
import threading
import time
from base64 import b64encode
from collections import deque
from contextlib import suppress
from dataclasses import dataclass
from http.client import HTTPConnection, HTTPException, HTTPSConnection
from queue import Empty, LifoQueue
from ssl import SSLCertVerificationError
from typing import Any
from urllib.parse import SplitResult, parse_qsl, unquote
from weakref import finalize

from dsfft.core.secrets import redact

_CONNECT_SECONDS = 10.0
_FIRST_BACKOFF = 0.05
# A request has stalled after this multiple of the usual answer time, but never sooner than a
# pause of a loaded machine, and after half a minute while no answer has been seen.
_STALL_FACTOR = 10
_LEAST_PATIENCE = 2.0
_FIRST_PATIENCE = 30.0
# In case the point was only slow, each stall makes its next attempt wait this much longer.
_PATIENCE_GROWTH = 4
_MOST_STALLS = 4
# Of the client errors, only these two can pass by themselves.
_TRANSIENT = (408, 429)
_SPELLINGS = {b"nan": b"NaN", b"inf": b"Infinity"}


class RequestFailed(Exception):
    """A request that no further attempt will mend. The text is free of credentials."""


@dataclass(eq=False)
class _Flight:
    sock: socket.socket
    began: float
    stretch: float
    ended: bool = False

    def end(self) -> None:
        self.ended = True
        with suppress(OSError):
            socket.socket.shutdown(self.sock, socket.SHUT_RDWR)  # beneath TLS, if there is any


class Batch:
    """Requests in flight, which another thread can end."""

    def __init__(self) -> None:
        self.flights: set[_Flight] = set()
        self.abandoned = threading.Event()

    def end_overdue(self, patience: float) -> None:
        for flight in self.flights.copy():
            if time.monotonic() - flight.began > patience * flight.stretch:
                flight.end()

    def abandon(self) -> None:
        self.abandoned.set()
        for flight in self.flights.copy():
            flight.end()


class Server:
    """At most `concurrency` connections to one server, shared by the threads of a process."""

    def __init__(self, url: SplitResult, concurrency: int, timeout: float | None) -> None:
        self._url, self.concurrency, self.timeout = url, concurrency, timeout
        self._headers = {"Content-Type": "application/json"}
        self._secrets = [value for _, value in parse_qsl(url.query)]
        if url.username is not None:
            user, password = unquote(url.username), unquote(url.password or "")
            token = b64encode(f"{user}:{password}".encode()).decode()
            self._headers["Authorization"] = f"Basic {token}"
            self._secrets += [password or user, token]
        kind = HTTPSConnection if url.scheme == "https" else HTTPConnection
        self._idle: LifoQueue[HTTPConnection] = LifoQueue()
        for _ in range(concurrency):
            connection = kind(
                url.hostname or "", url.port or kind.default_port, timeout=_CONNECT_SECONDS
            )
            finalize(self, connection.close)
            self._idle.put(connection)
        self._answer_times: deque[float] = deque(maxlen=64)

    def __reduce__(self) -> tuple[Any, ...]:
        return Server, (self._url, self.concurrency, self.timeout)

    def patience(self) -> float:
        """The seconds after which a first attempt counts as stalled."""
        if self.timeout is not None:
            return self.timeout
        if not (times := sorted(self._answer_times.copy())):
            return _FIRST_PATIENCE
        return max(_LEAST_PATIENCE, _STALL_FACTOR * times[len(times) * 3 // 4])

    def ask(
        self,
        route: str,
        body: Any,
        key: str,
        attempts: int,
        batch: Batch,
        seconds: float | None = None,
    ) -> dict[str, Any]:
        """An answer that holds `key`. Without `seconds`, the batch's owner must end stalls."""
        stalls = 0
        for attempt in range(attempts):
            if attempt:
                batch.abandoned.wait(_FIRST_BACKOFF * 2 ** (attempt - 1) * random.uniform(0.5, 1))
            stretch = 1 if self.timeout else _PATIENCE_GROWTH**stalls
            try:
                status, content, took = self._exchange(route, body, batch, stretch, seconds)
            except TimeoutError:
                reason, stalls = "no answer in time", stalls + 1
                if stalls == _MOST_STALLS:
                    break
                continue
            except SSLCertVerificationError as error:
                reason = f"its certificate is not trusted ({error.verify_message})"
                break
            except (OSError, HTTPException) as error:
                reason = f"{type(error).__name__}: {error}"
                continue
            answer = _parse(content)
            if status == 200 and key in answer:
                if seconds is None:
                    self._answer_times.append(took)
                return answer
            detail = answer.get("error") or content.decode(errors="replace")
            if isinstance(detail, dict):
                detail = f"{detail.get('type')}: {detail.get('message')}"
            reason = f"HTTP {status}, {' '.join(str(detail).split())}"
            if 300 <= status < 500 and status not in _TRANSIENT:
                break
        reason = redact(reason, {"secrets": self._secrets})[:300].rstrip(". ,")
        raise RequestFailed(f"{reason} (after {attempt + 1} attempts)" if attempt else reason)

    def _exchange(
        self, route: str, body: Any, batch: Batch, stretch: float, seconds: float | None
    ) -> tuple[int, bytes, float]:
        """One attempt: the status, the content and the seconds taken."""
        path = f"{self._url.path}/{route}" + (f"?{self._url.query}" if self._url.query else "")
        content = None if body is None else json.dumps(body).encode()
        connection, flight = self._take(batch), None
        try:
            if connection.sock is None:
                connection.connect()
            connection.sock.settimeout(seconds)
            flight = _Flight(connection.sock, time.monotonic(), stretch)
            batch.flights.add(flight)
            if batch.abandoned.is_set():
                flight.end()
            connection.request("GET" if body is None else "POST", path, content, self._headers)
            response = connection.getresponse()
            return response.status, response.read(), time.monotonic() - flight.began
        except BaseException as error:
            connection.close()
            if flight is not None and flight.ended:
                raise TimeoutError from error
            raise
        finally:
            batch.flights.discard(flight)  # type: ignore[arg-type]
            self._idle.put(connection)

    def _take(self, batch: Batch) -> HTTPConnection:
        while not batch.abandoned.is_set():
            with suppress(Empty):
                return self._idle.get(timeout=0.1)
        raise RequestFailed("the batch was abandoned")


def _parse(content: bytes) -> dict[str, Any]:
    # The reference server writes numbers as Python does.
    content = re.sub(rb"(?<=[\[ -])(?:nan|inf)(?=[\],])", lambda m: _SPELLINGS[m[0]], content)
    try:
        answer = json.loads(content)
    except ValueError:
        return {}
    return answer if isinstance(answer, dict) else {}
