"""Classic NetCDF: CDF-1, CDF-2 and CDF-5.

The header is parsed here because SciPy's reader loads a remote file whole and knows no CDF-5.
After the header, each variable is a plain strided array.
"""

from collections.abc import Callable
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
        dimensions = self._list(lambda: (self._name(), self._count()))
        self._attributes()
        entries = self._list(lambda: self._variable(dimensions))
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
        axes = [dimensions[self._count()] for _ in range(self._count())]
        attributes, dtype = self._attributes(), _TYPES[self._integer(4)]
        self._count()  # its size, which overflows for large variables
        place = Placement.packed(self._integer(self._offset_width), dtype, [n for _, n in axes])
        return name, [dim for dim, _ in axes], attributes, place

    def _attributes(self) -> dict[str, Any]:
        def attribute() -> tuple[str, Any]:
            name, dtype = self._name(), _TYPES[self._integer(4)]
            data = self._bytes(self._count() * dtype.itemsize)
            return name, data.rstrip(b"\0") if dtype.kind == "S" else np.frombuffer(data, dtype)

        return dict(self._list(attribute))

    def _list(self, item: Callable[[], Any]) -> list[Any]:
        self._integer(4)  # a tag
        return [item() for _ in range(self._count())]

    def _name(self) -> str:
        return self._bytes(self._count()).decode(errors="replace")

    def _count(self) -> int:
        return self._integer(self._count_width)

    def _integer(self, width: int) -> int:
        return int.from_bytes(self._bytes(width), "big")

    def _bytes(self, count: int) -> bytes:
        padded = count + -count % 4
        require_size(self._location.name, self._size, self._file.tell() + padded)
        return self._file.read(padded)[:count]
