"""Classic NetCDF: CDF-1, CDF-2 and CDF-5.

The header is parsed here because SciPy's reader loads a remote file whole and knows no CDF-5.
After the header, each variable is a plain strided array.
"""

from collections.abc import Callable, Container
from functools import partial
from math import prod
from typing import Any

import numpy as np

from dsfft.signals.files.contiguous import Placement, contiguous, require_size
from dsfft.signals.files.encoding import NETCDF_FILLS
from dsfft.signals.files.location import Location
from dsfft.signals.files.source import Source
from dsfft.signals.files.variables import Variable, choose, load

_TYPES = dict(enumerate(map(np.dtype, "i1 S1 >i2 >i4 >f4 >f8 u1 >u2 >u4 >i8 >u8".split()), 1))  # noqa: SIM905
_DIMENSIONS, _VARIABLES, _ATTRIBUTES = 10, 11, 12
# The library's own limits. Past them, a damaged count would have the data read as a header.
_LONGEST_NAME, _MOST_AXES, _LARGEST_ATTRIBUTE = 256, 1024, 2**26


def open_netcdf3(location: Location, variable: str | None) -> Source:
    with location.open() as file:
        variables = _Header(location, file).variables()
    chosen = choose(variable, variables.get, lambda: variables, location.name)
    return load(*chosen, variables.get)


class _Header:
    def __init__(self, location: Location, file: Any) -> None:
        self._location, self._file, self._size = location, file, location.size
        version = self._bytes(4)[3]
        self._count_width, self._offset_width = {1: (4, 4), 2: (4, 8), 5: (8, 8)}[version]

    def variables(self) -> dict[str, Variable]:
        records = self._count()
        dimensions = self._list(_DIMENSIONS, lambda: (self._name(), self._count()))
        self._attributes()
        entries = self._list(_VARIABLES, lambda: self._variable(dimensions))
        # The dimension of length 0 counts records, in which its variables take turns.
        slabs = [
            (place.offset, prod(place.shape[1:]) * place.dtype.itemsize)
            for *_, place in entries
            if place.shape[:1] == (0,)
        ]
        stride = slabs[0][1] if len(slabs) == 1 else sum(size + -size % 4 for _, size in slabs)
        if stride and records == 256**self._count_width - 1:  # still being streamed
            records = (self._size - slabs[0][0]) // stride
        variables = {}
        for name, dims, attributes, place in entries:
            if place.shape[:1] == (0,):
                place = place._replace(
                    shape=(records, *place.shape[1:]), strides=(stride, *place.strides[1:])
                )
            require_size(self._location.name, self._size, place.end)
            fill = NETCDF_FILLS.get(place.dtype.str[1:])
            opener = partial(contiguous, self._location, place)
            variables[name] = Variable(
                place.shape, place.dtype, opener, attributes, dims, fill=fill
            )
        return variables

    def _variable(self, dimensions: list[tuple[str, int]]) -> tuple[str, list, dict, Placement]:
        name = self._name()
        count = self._count(range(_MOST_AXES + 1), "a number of axes")
        axes = [dimensions[self._count(range(len(dimensions)), "an axis")] for _ in range(count)]
        attributes, dtype = self._attributes(), self._type()
        self._count()  # its size, which overflows for large variables
        place = Placement.packed(self._integer(self._offset_width), dtype, [n for _, n in axes])
        return name, [dim for dim, _ in axes], attributes, place

    def _attributes(self) -> dict[str, Any]:
        def attribute() -> tuple[str, Any]:
            name, dtype = self._name(), self._type()
            count = self._count(range(_LARGEST_ATTRIBUTE), "the length of an attribute")
            data = self._bytes(count * dtype.itemsize)
            return name, data.rstrip(b"\0") if dtype.kind == "S" else np.frombuffer(data, dtype)

        return dict(self._list(_ATTRIBUTES, attribute))

    def _list(self, tag: int, item: Callable[[], Any]) -> list[Any]:
        present = self._integer(4, (0, tag), "the start of a list")
        return [item() for _ in range(self._count(None if present else (0,), "an empty list"))]

    def _name(self) -> str:
        length = self._count(range(1, _LONGEST_NAME + 1), "the length of a name")
        return self._bytes(length).decode(errors="replace")

    def _type(self) -> np.dtype:
        return _TYPES[self._integer(4, _TYPES, "a type")]

    def _count(self, allowed: Container[int] | None = None, what: str = "") -> int:
        return self._integer(self._count_width, allowed, what)

    def _integer(self, width: int, allowed: Container[int] | None = None, what: str = "") -> int:
        number = int.from_bytes(self._bytes(width), "big")
        if allowed is not None and number not in allowed:
            at = self._file.tell() - width
            raise ValueError(f"byte {at:,} of its header has {number:,} for {what}")
        return number

    def _bytes(self, count: int) -> bytes:
        padded = count + -count % 4
        require_size(self._location.name, self._size, self._file.tell() + padded)
        return self._file.read(padded)[:count]
