"""A path or URL, with the options that reach it, and the bytes that are there."""

import glob
import os
import re
from collections.abc import Mapping
from typing import Any
from urllib.parse import parse_qsl, unquote, urlsplit

from dsfft.core.errors import ArgumentError, SignalError, require
from dsfft.core.secrets import redact
from dsfft.signals.files.failures import ShortReadError, is_absent, reporting, retry
from dsfft.signals.files.source import Handle
from dsfft.signals.files.streams import RemoteFile

# Seconds of silence after which an HTTP request is given up, and tried again.
HTTP_SILENCE = 30.0
# From a server that ignores ranges, a file of up to this size is fetched once, whole.
WHOLE_FILE_BYTES = 2**28

_DRIVERS = {
    "s3": ("s3fs", "s3"),
    "s3a": ("s3fs", "s3"),
    "gs": ("gcsfs", "gcs"),
    "gcs": ("gcsfs", "gcs"),
    "http": ("aiohttp", "http"),
    "https": ("aiohttp", "http"),
}


class Location:
    """`name` is the absolute path, or the URL without credentials, and is safe to show."""

    def __init__(self, address: str, options: Mapping[str, Any] | None = None) -> None:
        self.options = dict(options or {})
        self.secrets: dict[str, Any] = {"options": dict(self.options)}
        self._whole: bytes | None = None
        self._info: dict[str, Any] | None = None
        if address.startswith("file://"):
            address = address.removeprefix("file://")
            address = address if os.path.exists(address) else unquote(address)
        scheme, remote, _ = address.partition("://")
        self.remote = bool(remote)
        if not remote:
            self.url = self.name = os.path.abspath(os.path.expanduser(address))
            return
        self.scheme, self.url, self.name = scheme.lower(), address, redact(address).rstrip("/")
        if self.scheme in _DRIVERS:
            module, extra = _DRIVERS[self.scheme]
            require(module, extra, f"Reading {self.scheme}:// addresses")
            self._split_credentials(address)
        self._connection = Handle(_connect, self.url, self.options)

    def __repr__(self) -> str:
        return f"Location({self.name!r})"

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_whole": None}

    def _split_credentials(self, address: str) -> None:
        """Move what a URL holds besides the place into the options: Zarr appends keys to it."""
        is_web = self.scheme.startswith("http")
        try:
            parts = urlsplit(address)
            # A bucket has no port, so one is the start of a secret that holds a "/".
            if (parts.port is not None or parts.netloc.endswith(":")) and not is_web:
                raise ValueError
        except ValueError:
            raise ArgumentError(
                f"The URL {self.name} is malformed. In a password, write / as %2F and # as %23."
            ) from None
        query = parse_qsl(parts.query, keep_blank_values=True)
        user, password = unquote(parts.username or ""), unquote(parts.password or "")
        self.secrets["url"] = [password or user, [value for _, value in query if len(value) > 3]]
        if is_web:
            self.url = f"{self.scheme}://{parts.netloc}{parts.path}"
            if query:
                self.options["params"] = query + list(dict(self.options.get("params", ())).items())
            client = dict(self.options.get("client_kwargs", {}))
            timeout = require("aiohttp", "http", "HTTP").ClientTimeout
            client.setdefault("timeout", timeout(sock_connect=HTTP_SILENCE, sock_read=HTTP_SILENCE))
            self.options["client_kwargs"] = client
        elif password and self.scheme.startswith("s3"):
            self.url = address.replace(parts.netloc, parts.netloc.rpartition("@")[2], 1)
            self.options = {"key": user, "secret": password, **self.options}

    def sibling(self, url: str) -> "Location":
        """Another place, reached with the same credentials."""
        other = Location.__new__(Location)
        vars(other).update(vars(self), _whole=None, _info=None, url=url)
        other.name = redact(url) if self.remote else url
        other._connection = Handle(_connect, url, other.options)
        return other

    def parent(self) -> "Location":
        """The folder that holds this one."""
        return self.sibling(os.path.dirname(self.url.rstrip("/")))

    def info(self) -> dict[str, Any] | None:
        """The "type" and "size" of what is here, as fsspec gives them; None if nothing is."""
        if not self.remote:
            if not os.path.exists(self.url):
                return None
            kind = "directory" if os.path.isdir(self.url) else "file"
            return {"type": kind, "size": os.path.getsize(self.url)}
        if self._info is None:
            files, path = self._connection.get()
            files.invalidate_cache()
            try:
                info = retry(lambda: files.info(path))
            except FileNotFoundError as error:
                if is_absent(error):
                    return None
                raise
            self._info = {"type": info["type"], "size": info["size"], "etag": object_version(info)}
        return self._info

    @property
    def size(self) -> int:
        info = self.info()
        if info is None:
            raise SignalError(f"{self.name} is no longer there.")
        if info["size"] is None:
            raise SignalError(f"The server does not give the size of {self.name}. Download it.")
        return int(info["size"])

    def version(self) -> object:
        """Something that changes when the file is rewritten."""
        if not self.remote:
            return file_version(self.url)
        self._info = self._whole = None
        with reporting(f"Could not read {self.name}", self.secrets):
            return dict(self.info() or {})

    def read(self, start: int, stop: int) -> bytes:
        """The bytes from start to stop, or to the end of the file if that comes first."""
        if not self.remote:
            with open(self.url, "rb") as file:
                file.seek(start)
                return file.read(stop - start)
        stop = min(stop, self.size)
        if self._whole is not None or start >= stop:
            return (self._whole or b"")[start:stop]
        files, path = self._connection.get()
        if self.size > WHOLE_FILE_BYTES and self.scheme.startswith("http"):
            retry(self._require_ranges)
        data = retry(lambda: files.cat_file(path, start=start, end=stop))
        if len(data) == self.size > stop - start:
            self._whole, data = data, data[start:stop]
        if len(data) != stop - start:
            raise ShortReadError(f"{len(data):,} bytes came where {stop - start:,} were asked for")
        return data

    def open(self) -> Any:
        """A seekable file, for a library to read."""
        return RemoteFile(self.read, self.size) if self.remote else open(self.url, "rb")

    def _require_ranges(self) -> None:
        """Ask for one byte without reading the answer, which might be the whole file."""
        from fsspec.asyn import sync

        files, path = self._connection.get()

        async def status() -> int:
            headers = {**files.kwargs.get("headers", {}), "Range": "bytes=0-0"}
            session = await files.set_session()
            options = {**files.kwargs, "headers": headers}
            async with session.get(files.encode_url(path), **options) as response:
                response.raise_for_status()
                return response.status

        if self._info is not None and "ranges" not in self._info:
            if sync(files.loop, status) != 206:
                raise SignalError(
                    f"The server of {self.name} ignores range requests, so the file can only be "
                    "read whole. Download it, or use a server that supports ranges."
                )
            self._info["ranges"] = True


def expand(addresses: Any, options: Mapping[str, Any] | None = None) -> list[Location]:
    """The files of a path, a glob or a list of them. A glob's are in natural order: 9 before 10."""
    if not isinstance(addresses, str | os.PathLike):
        return [location for address in addresses for location in expand(address, options)]
    address = os.fsdecode(addresses)
    place = Location(address, options)
    if not place.remote and re.search(r"[*?[]", address) and not os.path.exists(place.url):
        found = glob.glob(place.url, recursive=True)
    elif place.remote and "*" in place.name:
        with reporting(f"Could not list {place.name}", place.secrets):
            files, path = place._connection.get()
            files.invalidate_cache()
            found = [files.unstrip_protocol(name) for name in retry(lambda: files.glob(path))]
    else:
        return [place]
    if not found:
        raise SignalError(f"{place.name} does not exist: no file matches it.")
    found.sort(key=lambda name: [int(s) if s.isdecimal() else s for s in re.split(r"(\d+)", name)])
    return [place.sibling(url) for url in found]


def _connect(url: str, options: dict[str, Any]) -> tuple[Any, str]:
    """The fsspec file system of a URL, and the path within it."""
    from fsspec import url_to_fs

    return url_to_fs(url, **options)


def file_version(path: str) -> tuple[int, int] | None:
    """The size and time of a local file, if it exists."""
    try:
        status = os.stat(path)
    except (FileNotFoundError, NotADirectoryError):
        return None
    return status.st_size, status.st_mtime_ns


def object_version(info: Mapping[str, Any]) -> tuple[Any, str]:
    """The size of a remote object, and the best mark of its version that the server gives."""
    marks = ("ETag", "md5Hash", "crc32c", "etag", "Last-Modified", "mtime", "created")
    return info.get("size"), next((str(info[mark]) for mark in marks if info.get(mark)), "")
