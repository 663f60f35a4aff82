import heapq

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from dsfft.execution.concurrency import Concurrency


def simulate(slots, jitter, requests, seed):
    """The share of the time that a queueing server works, and the most requests that it holds."""
    rng, limit = np.random.default_rng(seed), Concurrency(1, 256)
    free, running, now, work, most = [0.0] * slots, [], 0.0, 0.0, 0
    for _ in range(requests):
        while len(running) >= limit.limit:
            now, sent, ticket = heapq.heappop(running)
            limit.learn(ticket, now - sent)
        seconds = rng.lognormal(0, jitter)
        end = max(now, heapq.heappop(free)) + seconds
        heapq.heappush(free, end)
        heapq.heappush(running, (end, now, limit.ticket(len(running) + 1)))
        work, most = work + seconds, max(most, len(running))
    return work / (slots * max(free)), most


@settings(max_examples=25)
@given(st.integers(1, 40), st.sampled_from([0.0, 0.1, 0.5]), st.integers(0, 1000))
def test_a_server_is_kept_busy_and_not_flooded(slots, jitter, seed):
    busy, most = simulate(slots, jitter, 200 * slots, seed)
    assert busy > 0.8 and most <= max(8 * slots, 32)
