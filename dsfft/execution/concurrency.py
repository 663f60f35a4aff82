"""How many requests a model's server should have at once."""

from typing import NamedTuple

# Twice the requests must give this many times the throughput. A server with one more slot than
# half of them, such as 5 for 8, just passes.
_GAIN = 1.2


class Ticket(NamedTuple):
    """The period in which a task was sent, and how many were then running, itself included."""

    period: int
    running: int


class Concurrency:
    """A limit that doubles while throughput rises, and halves when it does not.

    By Little's law, throughput is the number of requests in flight over their mean latency. A
    period measures that on as many tasks as the limit allows. The limit then swings between what
    the server can take and twice that, so one noisy period does no lasting harm.
    """

    def __init__(self, least: int, most: int) -> None:
        self.limit = self._least = least
        self._most = most
        self._period = 0
        self._finished: list[tuple[int, float]] = []
        self._throughput: dict[int, float] = {}

    def ticket(self, running: int) -> Ticket:
        return Ticket(self._period, running)

    def learn(self, ticket: Ticket, latency: float) -> None:
        if ticket.period != self._period:
            return
        self._finished.append((ticket.running, latency))
        if len(self._finished) < self.limit:
            return
        running, seconds = map(sum, zip(*self._finished, strict=True))
        self._throughput[self.limit] = throughput = running / seconds
        if throughput > _GAIN * self._throughput.get(self.limit // 2, 0.0):
            self.limit = min(2 * self.limit, self._most)
        else:
            self.limit = max(self.limit // 2, self._least)
        self._period, self._finished = self._period + 1, []
