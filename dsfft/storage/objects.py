"""A store as a set of named objects, each written whole or not at all."""

import contextlib
import errno
import os
import secrets
import shutil
import time
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from gzip import BadGzipFile
from pathlib import Path
from typing import Any, BinaryIO, TypeVar

from dsfft.core.errors import ArgumentError, ArgumentTypeError, DsfftError, StoreError
from dsfft.core.secrets import redact
from dsfft.signals.files.failures import retry
from dsfft.signals.files.location import Location

T = TypeVar("T")

#: Claims and half-written objects have this prefix, so a kill never leaves a foreign-looking file.
SCRATCH = "log/dsfft."
# Requests in flight to an object store.
_CONCURRENCY = 32
# The cloud libraries retry too, so that one attempt of ours may take ten seconds or more.
_RETRY_SECONDS = 10.0


class Objects(ABC):
    """Keys are paths with "/". Every failure is a StoreError that is free of credentials."""

    #: The absolute path, or the URL without credentials.
    name: str
    #: Whether an object can be replaced or removed once written, which a Zip file cannot do.
    rewritable = True
    _options: Mapping[str, Any] | None = None

    @abstractmethod
    def get(self, key: str) -> bytes | None:
        """An object's bytes, or None if there is no such object."""

    @abstractmethod
    def put(self, objects: Mapping[str, bytes], durable: bool = False) -> None:
        """Write objects, in any order. Those that are `durable` outlast a power cut."""

    @abstractmethod
    def delete(self, keys: Iterable[str]) -> None:
        """Remove objects, if they exist."""

    @abstractmethod
    def keys(self, folder: str) -> list[str]:
        """The keys of all objects below a folder."""

    @abstractmethod
    def top(self) -> list[str]:
        """The names of the objects and folders at the root."""

    @abstractmethod
    def through_zarr(self, read: Callable[[Any], T]) -> T:
        """Call `read` with the Zarr store."""

    def get_many(self, keys: Sequence[str]) -> list[bytes | None]:
        return [self.get(key) for key in keys]

    def replace(self, objects: Mapping[str, bytes], keys: Sequence[str]) -> None:
        """Write objects, and only when they are safe remove the keys that they stand for."""
        self.put(objects, durable=bool(keys))
        self.delete(keys)

    def free_bytes(self) -> float:
        return float("inf")

    def _failure(self, verb: str, error: BaseException) -> StoreError:
        cause = redact(f"{type(error).__name__}: {error}", self._options)
        advice = " What it already holds is intact." if verb == "write to" else ""
        return StoreError(f"Cannot {verb} the store {self.name} ({cause}).{advice}")


class Folder(Objects):
    """A local folder. Writing to it does without Zarr, whose import alone takes 0.3 s."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        # Absolute, since the user's function may change the working folder.
        self.name = os.path.abspath(path)
        self.path = Path(self.name)

    @contextlib.contextmanager
    def failing_to(self, verb: str) -> Iterator[None]:
        try:
            yield
        except (OSError, ValueError) as error:
            if isinstance(error, DsfftError):
                raise
            raise self._failure(verb, error) from error

    def get(self, key: str) -> bytes | None:
        with self.failing_to("read"):
            try:
                return (self.path / key).read_bytes()
            except (FileNotFoundError, NotADirectoryError):
                return None

    def put(self, objects: Mapping[str, bytes], durable: bool = False) -> None:
        with self.failing_to("write to"):
            for key, data in objects.items():
                draft = f"{self.path}/{SCRATCH}draft-{secrets.token_hex(8)}"
                try:
                    with open(draft, "xb") as file:
                        file.write(data)
                        # Any other object that a power cut damages is simply made again.
                        if durable or key == "zarr.json":
                            _sync(file)
                    target = f"{self.path}/{key}"
                    try:
                        os.replace(draft, target)
                    except FileNotFoundError:
                        os.makedirs(os.path.dirname(target), exist_ok=True)
                        os.replace(draft, target)
                except BaseException:
                    with contextlib.suppress(OSError):
                        os.unlink(draft)
                    raise

    def delete(self, keys: Iterable[str]) -> None:
        folders: set[Path] = set()
        with self.failing_to("write to"):
            for key in keys:
                (self.path / key).unlink(missing_ok=True)
                folders.update(Path(key).parents[:-1])
        # Drafts are written in the log's folder.
        for folder in sorted(folders - {Path(SCRATCH).parent}, reverse=True):
            with contextlib.suppress(OSError):
                (self.path / folder).rmdir()

    def keys(self, folder: str) -> list[str]:
        found = []
        for parent, _, names in os.walk(self.path / folder):
            prefix = Path(parent).relative_to(self.path).as_posix()
            found += [f"{prefix}/{name}" for name in names]
        return found

    def top(self) -> list[str]:
        if self.path.is_file():
            raise StoreError(
                f"{self.name} is a file, and a store is a folder. Choose another name."
            )
        with self.failing_to("read"):
            return os.listdir(self.path) if self.path.exists() else []

    def through_zarr(self, read: Callable[[Any], T]) -> T:
        from zarr.storage import LocalStore

        try:
            return read(LocalStore(self.path, read_only=True))
        except BadGzipFile as error:
            raise ValueError(error) from error
        except OSError as error:
            raise self._failure("read", error) from error

    def free_bytes(self) -> float:
        with self.failing_to("write to"):
            usage = shutil.disk_usage(self.path)
        # File systems in user space often report no size at all.
        return usage.free if usage.total else float("inf")


def _sync(file: BinaryIO) -> None:
    file.flush()
    try:
        os.fsync(file.fileno())
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS):
            raise


class ZarrObjects(Objects):
    """Any Zarr store: S3, GCS, HTTP, memory or the user's own."""

    def __init__(self, store: Any, name: str, options: Mapping[str, Any] | None = None) -> None:
        self._store, self._options = store, options
        self.name = redact(name)
        self.rewritable = bool(store.supports_deletes)

    def get(self, key: str) -> bytes | None:
        return self.get_many([key])[0]

    def get_many(self, keys: Sequence[str]) -> list[bytes | None]:
        from zarr.buffer import default_buffer_prototype

        prototype = default_buffer_prototype()
        found = self._for_each("read", lambda key: self._store.get(key, prototype), keys)
        return [None if data is None else data.to_bytes() for data in found]

    def put(self, objects: Mapping[str, bytes], durable: bool = False) -> None:
        from zarr.buffer import default_buffer_prototype

        wrap = default_buffer_prototype().buffer.from_bytes
        self._for_each("write to", lambda key: self._store.set(key, wrap(objects[key])), objects)

    def delete(self, keys: Iterable[str]) -> None:
        self._for_each("write to", self._store.delete, keys)

    def keys(self, folder: str) -> list[str]:
        return self._list(lambda: self._store.list_prefix(f"{folder}/"))

    def top(self) -> list[str]:
        return self._list(lambda: self._store.list_dir(""))

    def through_zarr(self, read: Callable[[Any], T]) -> T:
        return self._retry("read", lambda: read(self._store))

    def _list(self, listing: Callable[[], Any]) -> list[str]:
        async def collect() -> list[str]:
            # fsspec remembers listings, which other jobs may have outdated.
            with contextlib.suppress(AttributeError):
                self._store.fs.invalidate_cache()
            try:
                return [key async for key in listing() if key]
            except FileNotFoundError:
                return []

        return self._call("read", collect)

    def _for_each(
        self, verb: str, action: Callable[[str], Awaitable[T]], keys: Iterable[str]
    ) -> list[T]:
        import asyncio

        async def run(batch: list[str]) -> list[T]:
            return await asyncio.gather(*map(action, batch))

        keys, results = list(keys), []
        for first in range(0, len(keys), _CONCURRENCY):
            results += self._call(verb, partial(run, keys[first : first + _CONCURRENCY]))
        return results

    def _call(self, verb: str, start: Callable[[], Any]) -> Any:
        from dsfft.signals.files.zarr_internals import ensure_open, run

        async def opened() -> Any:
            await ensure_open(self._store)
            return await start()

        return self._retry(verb, lambda: run(opened()))

    def _retry(self, verb: str, action: Callable[[], T]) -> T:
        deadline = time.monotonic() + _RETRY_SECONDS
        errors: list[Exception] = []

        def attempt() -> T:
            if errors and time.monotonic() > deadline:
                raise self._failure(verb, errors[-1])
            try:
                return action()
            except Exception as error:
                errors.append(error)
                raise

        try:
            return retry(attempt)
        except DsfftError:
            raise
        except Exception as error:
            failure = self._failure(verb, error)
        raise failure  # outside the handler, so that no chained error carries a credential


def open_objects(store: Any, options: Mapping[str, Any] | None, *, write: bool) -> Objects:
    """`store` is a path, a URL or a Zarr store. Nothing is read or written yet."""
    if isinstance(store, str | os.PathLike):
        text = os.fsdecode(store)
        if not text.strip():
            raise ArgumentError("store is empty text. Give a path or a URL, such as out.zarr.")
        place = Location(text, options)
        return _open_url(place, write) if place.remote else Folder(place.url)

    from zarr.abc.store import Store
    from zarr.storage import LocalStore

    from dsfft.signals.files.zarr_arrays import store_location, store_secrets

    if not isinstance(store, Store):
        raise ArgumentTypeError(
            f"store must be a path, a URL or a Zarr store, not {type(store).__name__}."
        )
    kind = type(store).__name__
    if write and store.read_only:
        raise StoreError(f"The {kind} is read-only. Open it for writing.")
    if type(store) is LocalStore:
        return Folder(store.root)
    return ZarrObjects(store, store_location(store) or f"({kind})", store_secrets(store))


def _open_url(place: Location, write: bool) -> Objects:
    from zarr.storage import FsspecStore

    if write and place.scheme.startswith("http"):
        raise StoreError(
            f"{place.name} can be read but not written. Use a folder, s3:// or gs:// as the store."
        )
    try:
        store = FsspecStore.from_url(place.url.rstrip("/"), place.options, read_only=not write)
        return ZarrObjects(store, place.name, place.secrets)
    except Exception as error:
        cause = redact(f"{type(error).__name__}: {error}", place.secrets)
    raise StoreError(f"Cannot open the store {place.name} ({cause}).")
