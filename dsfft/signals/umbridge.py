"""A model on an UM-Bridge server, as a function. The protocol is JSON over HTTP, version 1.0."""

import hashlib
import json
from typing import Any
from urllib.parse import parse_qsl, unquote, urlencode, urlsplit

import numpy as np

from dsfft.core.errors import ArgumentError, SignalError
from dsfft.core.goal import finite_number, whole_number
from dsfft.core.secrets import redact
from dsfft.signals.calls import Calls
from dsfft.signals.faults import FailedRun, fault_at
from dsfft.signals.transport import ModelRaised, RequestFailed, Server
from dsfft.signals.values import Outputs, Unusable, as_values

# Each request in flight takes two threads and a socket.
_MOST_REQUESTS = 256
# With back-off, 9 attempts outlast a restart of about 10 s, and all fail once in 1e9 points when
# a tenth of requests do. A wrong address should show sooner: 6 attempts take about a second.
_EVALUATE_ATTEMPTS = 9
_DESCRIBE_ATTEMPTS = 6
# A run that may be skipped is not worth more than one repeat, to tell a passing fault.
_SKIPPED_ATTEMPTS = 2


class RemoteModel:
    """A model that takes one request a point.

    Attributes:
        concurrency: the least and the most requests to have in flight.
    """

    def __init__(self, text: str, outputs: Outputs, skip: bool) -> None:
        self._outputs, self._skip = outputs, skip
        self.label = redact(text)
        try:
            url = urlsplit(text.partition("+")[2])
            usable = url.scheme in ("http", "https") and url.hostname and url.port != 0
        except ValueError:
            usable = False
        if not usable:
            raise ArgumentError(
                f'A remote model is "umbridge+http://host:port/model", not {self.label!r}. '
                "Percent-encode any special character in a password."
            )
        folder, _, name = url.path.rstrip("/").rpartition("/")
        self._name = unquote(name)
        query = dict(parse_qsl(url.query, keep_blank_values=True))
        self.concurrency = 1, _MOST_REQUESTS
        if (given := _pop(query, "concurrency", None)) is not None:
            given = whole_number("concurrency", given, 1, 1024)
            self.concurrency = given, given
        timeout = _pop(query, "timeout", None)
        if timeout is not None:
            timeout = finite_number("timeout", timeout, positive=True)
        self._config = _pop(query, "config", {})
        if not isinstance(self._config, dict):
            raise ArgumentError('config must be a JSON object, such as config={"level":2}.')
        self._server = Server(
            url._replace(path=folder, query=urlencode(query)), self.concurrency[1], timeout
        )
        self._sizes = self._describe()
        self.dim = sum(self._sizes)
        setting = json.dumps([self._name, self._config], sort_keys=True).encode()
        # Without the address: a batch queue starts the same server on another node.
        self.identity = f"umbridge:{self._name}#{hashlib.sha256(setting).hexdigest()[:16]}"

    def _describe(self) -> list[int]:
        """The lengths of the model's input vectors, once it is known to suit us."""

        def ask(route: str, body: Any, key: str) -> Any:
            return self._server.ask(route, body, key, _DESCRIBE_ATTEMPTS)

        try:
            info = ask("Info", None, "models")
            models = [str(model) for model in info["models"]]
            if not self._name and len(models) == 1:
                self._name = models[0]
            if self._name not in models:
                raise ArgumentError(
                    f"{self.label} names no model of that server. It has: {', '.join(models)}."
                )
            if int(float(info.get("protocolVersion", 1))) != 1:
                raise RequestFailed(f"it speaks version {info['protocolVersion']}, not 1.0")
            model = {"name": self._name, "config": self._config}
            if not ask("ModelInfo", {"name": self._name}, "support")["support"]["Evaluate"]:
                raise RequestFailed("the model does not support Evaluate")
            inputs = [int(size) for size in ask("InputSizes", model, "inputSizes")["inputSizes"]]
            outputs = [int(n) for n in ask("OutputSizes", model, "outputSizes")["outputSizes"]]
        except ArgumentError:
            raise
        except (RequestFailed, KeyError, TypeError, ValueError) as error:
            reason = error if isinstance(error, RequestFailed) else "its answers are malformed"
            raise SignalError(
                f"The UM-Bridge server at {self.label} cannot be used: {reason}. "
                "Check the address, and that the server is running."
            ) from None
        if (found := sum(outputs)) != len(self._outputs or "y"):
            raise ArgumentError(
                f"The model {self.label} has {found} outputs, in vectors of sizes {outputs}. "
                f"Pass outputs={found} (--outputs {found}), or a list of as many names."
            )
        return inputs

    def calls(self, points: np.ndarray) -> Calls:
        for row, point in enumerate(points):
            yield row, self._value(point)

    def _value(self, point: np.ndarray) -> np.ndarray | FailedRun:
        vectors = [part.tolist() for part in np.split(point, np.cumsum(self._sizes)[:-1])]
        body = {"name": self._name, "input": vectors, "config": self._config}
        try:
            repeats = _SKIPPED_ATTEMPTS if self._skip else None
            answer = self._server.ask("Evaluate", body, "output", _EVALUATE_ATTEMPTS, repeats)
            return as_values([x for vector in answer["output"] for x in vector], 1, self._outputs)
        except ModelRaised as error:
            return FailedRun(f"the model {self.label} failed: {error}.")
        except RequestFailed as error:
            what = f"failed: {error}"
        except Unusable as error:
            what = f"returned {error}"
        except TypeError:
            what = "returned an output that is not a list of vectors"
        raise fault_at(point, f"the model {self.label} {what}.")


def _pop(query: dict[str, str], name: str, default: Any) -> Any:
    """Take one of our own settings out of a URL's query; the rest goes to the server."""
    try:
        return json.loads(query.pop(name)) if name in query else default
    except ValueError:
        raise ArgumentError(f"The value of {name} in the model's URL is not valid JSON.") from None
