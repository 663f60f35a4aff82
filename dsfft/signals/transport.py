"""JSON requests to a model's server, with retries.

A simulator may answer in a millisecond or in an hour, and a server may queue its requests. So a
request has stalled only once the whole server has been silent for unusually long. It is then sent
again but not hung up on: the server computes it anyway, and the first answer counts.
"""

import json
import logging
import random
import re
import threading
import time
from collections import deque
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import suppress
from functools import partial
from ssl import SSLCertVerificationError
from typing import Any
from urllib.parse import SplitResult, parse_qsl, unquote

import urllib3
from urllib3.exceptions import HTTPError, InvalidHeader

from dsfft.core.secrets import redact
from dsfft.signals.threads import THREAD_NAME, in_background

_CONNECT_SECONDS = 10.0
_FIRST_BACKOFF = 0.05
# Silence is a stall after this multiple of the usual answer time, but never sooner than a pause of
# a loaded machine. Until an answer has been seen, sending a costly run twice is the greater risk.
_STALL_FACTOR = 10
_LEAST_PATIENCE = 2.0
_FIRST_PATIENCE = 600.0
# In case the point was only slow, each stall makes the next wait this much longer.
_PATIENCE_GROWTH = 4
_MOST_STALLS = 4
# Of the client errors, only these two can pass by themselves.
_TRANSIENT = (408, 429)
_SPELLINGS = {b"nan": b"NaN", b"inf": b"Infinity"}

log = logging.getLogger("dsfft")
# urllib3 logs each request's query, which may hold a key.
logging.getLogger("urllib3.connectionpool").addFilter(lambda line: line.threadName != THREAD_NAME)


class RequestFailed(Exception):
    """A request that no further attempt will mend. The text is free of credentials."""


class ModelRaised(RequestFailed):
    """The server works, and says that its model failed on this input."""


class Server:
    """Up to `connections` requests at once to one server, shared by the threads of a process."""

    def __init__(self, url: SplitResult, connections: int, timeout: float | None) -> None:
        self._url, self._connections, self._timeout = url, connections, timeout
        headers = {"Content-Type": "application/json"}
        self._secrets = [value for _, value in parse_qsl(url.query)]
        if url.username is not None:
            user, password = unquote(url.username), unquote(url.password or "")
            login = urllib3.make_headers(
                basic_auth=f"{user}:{password}".encode().decode("latin-1")  # sent as UTF-8
            )
            headers |= login
            self._secrets += [password or user, login["authorization"].split()[1]]
        self._pool = urllib3.connection_from_url(
            f"{url.scheme}://{url.netloc.rpartition('@')[2]}",
            maxsize=connections + _MOST_STALLS,
            headers=headers,
            retries=False,
            timeout=urllib3.Timeout(connect=_CONNECT_SECONDS, read=None),
        )
        self._slots = threading.Semaphore(connections)
        self._answer_times: deque[float] = deque(maxlen=64)
        self._heard = self._retry_at = 0.0

    def __reduce__(self) -> tuple[Any, ...]:
        return Server, (self._url, self._connections, self._timeout)

    def ask(
        self, route: str, body: Any, key: str, attempts: int, model_attempts: int | None = None
    ) -> dict[str, Any]:
        """An answer that holds `key`. A model that raises gets `model_attempts` at most."""
        raised = 0
        for attempt in range(attempts):
            if attempt:
                time.sleep(_FIRST_BACKOFF * 2 ** (attempt - 1) * random.uniform(0.5, 1))
            kind = RequestFailed
            try:
                with self._slots:
                    response = self._exchange(route, body)
            except HTTPError as error:
                cause = error.__cause__ or error.__context__ or error
                reason = f"{type(cause).__name__}: {cause}"
                if isinstance(cause, SSLCertVerificationError):
                    reason = f"its certificate is not trusted ({cause.verify_message})"
                    break
                continue
            status, answer = response.status, _parse(response.data)
            if status == 200 and key in answer:
                return answer
            detail = answer.get("error") or response.data.decode(errors="replace")
            if isinstance(detail, dict):
                detail = f"{detail.get('type')}: {detail.get('message')}"
            reason = f"HTTP {status}, {' '.join(str(detail).split())}"
            if (300 <= status < 500 and status not in _TRANSIENT) or "InvalidOutput" in reason:
                break
            if not self._honour_retry_after(response) and status == 500:
                kind, raised = ModelRaised, raised + 1
                if raised == model_attempts:
                    break
        reason = redact(reason, {"secrets": self._secrets})[:300].rstrip(". ,")
        raise kind(f"{reason} (after {attempt + 1} attempts)" if attempt else reason)

    def _exchange(self, route: str, body: Any) -> urllib3.BaseHTTPResponse:
        """One attempt, which is sent again each time that it stalls."""
        path = f"{self._url.path}/{route}" + (f"?{self._url.query}" if self._url.query else "")
        method, content = ("GET", None) if body is None else ("POST", json.dumps(body).encode())
        send = partial(self._pool.urlopen, method, path, content, redirect=False)
        while (pause := self._retry_at - time.monotonic()) > 0:
            time.sleep(pause)
        sent: dict[Future[urllib3.BaseHTTPResponse], float] = {}
        for stalls in range(1 if route == "Info" else _MOST_STALLS):
            sent[in_background(send)] = latest = time.monotonic()
            while time.monotonic() < max(latest, self._heard) + self._patience(route, stalls):
                # In short waits, since other threads' answers change the patience.
                for copy in wait(sent, _LEAST_PATIENCE / 10, FIRST_COMPLETED).done:
                    response, self._heard = copy.result(), time.monotonic()
                    if route == "Evaluate" and response.status == 200:
                        self._answer_times.append(self._heard - sent[copy])
                    return response
        raise RequestFailed(f"no answer in time (after {len(sent)} attempts)")

    def _patience(self, route: str, stalls: int) -> float:
        """The seconds of silence that count as a stall."""
        if route == "Info":  # it runs no code of the model's, so a wrong address shows soon
            return self._timeout or _CONNECT_SECONDS
        if route != "Evaluate":  # the model may have to load a mesh to know its sizes
            return max(self._timeout or 0, _FIRST_PATIENCE)
        times = sorted(self._answer_times.copy())
        usual = times[len(times) * 3 // 4] if times else 0.0
        if self._timeout is not None:
            # Where other processes queue at the server too, answers take longer than the model.
            return max(self._timeout, 2 * usual)
        learnt = max(_LEAST_PATIENCE, _STALL_FACTOR * usual) if times else _FIRST_PATIENCE
        return learnt * _PATIENCE_GROWTH**stalls

    def _honour_retry_after(self, response: urllib3.BaseHTTPResponse) -> bool:
        """Hold back every thread for as long as the server asks, and say whether it did."""
        seconds = None
        with suppress(InvalidHeader):
            seconds = urllib3.Retry().get_retry_after(response)
        if seconds is None:
            return False
        if seconds > _CONNECT_SECONDS and self._retry_at < time.monotonic():
            log.warning("Waiting %.0f s, as the model's server asks.", seconds)
        self._retry_at = max(self._retry_at, time.monotonic() + seconds)
        return True


def _parse(content: bytes) -> dict[str, Any]:
    # The reference server writes numbers as Python does.
    content = re.sub(rb"(?<=[\[ -])(?:nan|inf)(?=[\],])", lambda m: _SPELLINGS[m[0]], content)
    try:
        answer = json.loads(content)
    except ValueError:
        return {}
    return answer if isinstance(answer, dict) else {}
