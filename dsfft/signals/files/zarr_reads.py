"""A view of a Zarr store in which a failed read is never taken for an empty chunk.

Zarr fills a chunk in silence whenever its store answers "nothing". A store can also answer so
when it fails to learn a shard's size, when a shard is cut short, and when the whole folder or
bucket is out of reach.
"""

import asyncio
from collections.abc import Mapping, Sequence
from typing import Any

from zarr.abc.store import RangeByteRequest, Store, SuffixByteRequest

from dsfft.signals.files.failures import Patience, ShortReadError, http_status, reporting
from dsfft.signals.files.zarr_internals import GetStore


class RetryingStore(GetStore):
    """Tries again after a failure that may pass."""

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        patience = Patience()
        while True:
            try:
                return await self._get_once(key, prototype, byte_range)
            except Exception as error:
                if (pause := patience.pause_after(error)) is None:
                    raise
            await asyncio.sleep(pause)

    async def _get_once(self, key: str, prototype: Any, byte_range: Any) -> Any:
        return await self.inner.get(key, prototype, byte_range)


class ProbingStore(RetryingStore):
    """For finding out what is in a store, which takes asking for metadata that may not exist.

    A bucket that may not be listed answers that with 403. The first such error is kept.
    """

    refusal: Exception | None = None

    async def _get_once(self, key: str, prototype: Any, byte_range: Any) -> Any:
        try:
            return await self.inner.get(key, prototype, byte_range)
        except Exception as error:
            # Not so for .zattrs: without a scale that it holds, the values would be wrong.
            if http_status(error) != 403 or key.endswith(".zattrs"):
                raise
            self.refusal = self.refusal or error
            return None


class ChunkStore(RetryingStore):
    """Checks each chunk that is read. It keeps the indexes of shards, so it serves one call.

    `landmarks` are keys of which one exists for as long as the array can be reached.
    """

    def __init__(
        self, store: Store, name: str, landmarks: Sequence[str], secrets: Mapping[str, Any] | None
    ) -> None:
        super().__init__(store)
        self._name, self._landmarks, self._secrets = name, landmarks, secrets
        self._indexes: dict[tuple[str, Any], asyncio.Future] = {}

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        with reporting(f"Could not read the chunk {key} of {self._name}", self._secrets):
            if byte_range is None or getattr(byte_range, "start", 0) > 0:
                return await super().get(key, prototype, byte_range)
            # An index is at one end of its shard. Reads go shard by shard, so a few are enough.
            entry = (key, repr(byte_range))
            if entry not in self._indexes:
                if len(self._indexes) >= 32:
                    del self._indexes[next(iter(self._indexes))]
                self._indexes[entry] = asyncio.ensure_future(
                    super().get(key, prototype, byte_range)
                )
            return await self._indexes[entry]

    async def _get_once(self, key: str, prototype: Any, byte_range: Any) -> Any:
        value = await self.inner.get(key, prototype, byte_range)
        if value is None:
            await self._confirm_absent(key, prototype, byte_range)
            return None
        if isinstance(byte_range, RangeByteRequest):
            wanted, part = (
                byte_range.end - byte_range.start,
                slice(byte_range.start, byte_range.end),
            )
        elif isinstance(byte_range, SuffixByteRequest):
            wanted, part = byte_range.suffix, slice(-byte_range.suffix, None)
        else:
            wanted, part = max(1, len(value)), slice(None)
        if len(value) > wanted:  # a plain HTTP server ignores the range and sends all
            value = value[part]
        if len(value) < wanted:
            raise ShortReadError("it is corrupt: the stored object is truncated")
        return value

    async def _confirm_absent(self, key: str, prototype: Any, byte_range: Any) -> None:
        if getattr(byte_range, "start", 0) > 0:
            raise ConnectionError("the shard vanished after its index was read")
        if (
            isinstance(byte_range, SuffixByteRequest)
            and await self.inner.get(key, prototype, RangeByteRequest(0, 1)) is not None
        ):
            raise ConnectionError("the shard exists, but its index did not come")
        for landmark in self._landmarks:
            if await self.inner.get(landmark, prototype) is not None:
                return
        raise ValueError(
            "the array is no longer there. Every worker must reach it at the same path or URL"
        )
