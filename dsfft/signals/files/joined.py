"""Many files as one array: joined along the axis on which their coordinates differ."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from dsfft.core.errors import SignalError
from dsfft.signals.files.axes import held, standard
from dsfft.signals.files.grid import Box, ChunkGrid
from dsfft.signals.files.source import Layout, Source, unnamed
from dsfft.signals.files.times import Clock, clock_of, is_time, show


class Joined(Source):
    """Parts end to end along an axis, or, if `axis` is None, stacked along a new first one.

    Each file may be packed in its own way, so the entries are the parts' decoded values.
    """

    def __init__(self, parts: Sequence[Source], axis: int | None) -> None:
        self._parts, self._stacked, self._axis = parts, axis is None, axis or 0
        first = parts[0]
        lengths = [1 if axis is None else part.shape[axis] for part in parts]
        self._edges = np.cumsum([0, *lengths])
        grids = [part.grid or ChunkGrid(part.shape, part.shape) for part in parts]
        shape, chunks = list(first.shape), [grids[0].lengths(i) for i in range(len(first.shape))]
        if axis is None:
            shape, chunks = [len(parts), *shape], [1, *chunks]
        else:
            shape[axis] = sum(lengths)
            chunks[axis] = np.concatenate([np.diff(grid.edges(axis)) for grid in grids])
        self.shape, self.grid = tuple(shape), ChunkGrid(shape, chunks)
        self.dtype = np.result_type(*{part.encoding.value_type(part.dtype)[0] for part in parts})
        mapped = all(part.layout.medium == "mapped" for part in parts)
        itemsize = max(part.layout.itemsize for part in parts)
        self.layout = Layout("mapped" if mapped else "chunked", self.grid.largest, itemsize)
        self.concurrency = min(part.concurrency for part in parts)
        self.location = f"{first.location} and {len(parts) - 1:,} more"
        self.variable, self.attributes = first.variable, first.attributes
        self.doubts = tuple(dict.fromkeys(doubt for part in parts for doubt in part.doubts))[:3]

    def require_room(self) -> None:
        self._parts[0].require_room()

    def take(self, points: np.ndarray) -> np.ndarray:
        values = np.empty(len(points), self.dtype)
        owners = np.searchsorted(self._edges, points[:, self._axis], side="right") - 1
        order = np.argsort(owners)
        numbers, firsts = np.unique(owners[order], return_index=True)
        for number, rows in zip(numbers, np.split(order, firsts[1:]), strict=False):
            part, inside = self._parts[number], points[rows]
            inside[:, self._axis] -= self._edges[number]
            values[rows] = part.encoding.decode(part.take(inside[:, self._stacked :]), self.dtype)
        return values

    def read(self, box: Box) -> np.ndarray:
        axis, lengths = self._axis, np.diff(self._edges)
        files = ChunkGrid(self.shape, [*self.shape[:axis], lengths, *self.shape[axis + 1 :]])
        values = np.empty(tuple(map(len, files.ranges(box))), self.dtype)
        for chunk, inside, target in files.split(box):
            part = self._parts[chunk[axis]]
            values[target] = part.encoding.decode(part.read(inside[self._stacked :]), self.dtype)
        return values

    def version(self) -> object:
        return [(part.location, part.encoding, part.version()) for part in self._parts]


def join(parts: Sequence[Source]) -> Source:
    """The parts in the order of the coordinate in which they differ, or else as given."""
    first = parts[0]
    for part in parts:
        _require_alike(first, part)
    dims = first.dims or tuple(map(unnamed, range(len(first.shape))))
    differing = [
        dim
        for axis, dim in enumerate(dims)
        if len({part.shape[axis] for part in parts}) > 1
        or (first.scale(dim) is not None and _differ(parts, dim))
    ]
    if len(differing) > 1:
        raise SignalError(
            f"The files from {first.location} on differ along {' and '.join(map(repr, differing))}"
            ", and can be joined along one axis only. Name files that share the other axes."
        )
    # Failing that, each file is one step of a scalar coordinate, or a stretch of a bare time axis.
    scalars = [
        name
        for name, coordinate in first.coordinates.items()
        if not coordinate.dims and name not in dims and _differ(parts, name)
    ]
    scalars.sort(key=lambda name: clock_of(first.coordinates[name].attributes) is None)
    bare = [dim for dim in dims if first.scale(dim) is None and is_time(dim, {})]
    name = [*differing, *scalars, *bare, "file"][0]
    coordinate = None
    if all(name in part.coordinates for part in parts):
        parts, coordinate = _in_order(parts, name)
    joined = Joined(parts, dims.index(name) if name in dims else None)
    joined.dims = dims if name in dims else (name, *dims)
    joined.steps = {dim: step for dim, step in first.steps.items() if dim != name}
    kept = {
        key: other
        for key, other in first.coordinates.items()
        if name not in other.dims and key not in scalars
    }
    joined.coordinates = kept if coordinate is None else {**kept, name: coordinate}
    if coordinate is None:
        joined.doubts += (
            f"No coordinate tells the {len(parts):,} files apart, so they were joined along "
            f"{name!r} in the order of their list or names, as even steps.",
        )
    for part in parts:
        part.coordinates = {}  # workers need no copy from each file
    return joined


def _require_alike(first: Source, part: Source) -> None:
    for what, ours, theirs in [
        ("variable", first.variable, part.variable),
        ("number of axes", len(first.shape), len(part.shape)),
        ("axes", first.dims, part.dims),
        ("units", first.attributes.get("units"), part.attributes.get("units")),
    ]:
        if ours != theirs:
            raise SignalError(
                f"{first.location} and {part.location} cannot be joined: they differ in their "
                f"{what}, {ours!r} and {theirs!r}. Name files of one kind."
            )


def _values(parts: Sequence[Source], name: str) -> list[np.ndarray]:
    """Each part's coordinate, in the units of the first: times may count from each file's start."""
    found: list[np.ndarray] = []
    for part in parts:
        if name not in part.coordinates:
            raise SignalError(f"{part.location} lacks the coordinate {name!r} of the other files.")
        ours, theirs = parts[0].coordinates[name].attributes, part.coordinates[name].attributes
        values = np.atleast_1d(part.coordinates[name].values())
        if ours.get("units") != theirs.get("units"):
            clock, other = clock_of(ours), clock_of(theirs)
            if not (clock and other and _same_calendar(clock, other)):
                raise SignalError(
                    f"{parts[0].location} and {part.location} cannot be joined: their {name!r} is "
                    f"in {ours.get('units')!r} and in {theirs.get('units')!r}."
                )
            values = values * (other.tick / clock.tick) + clock.span(other.epoch)[0]
        found.append(values)
    return found


def _same_calendar(one: Clock, other: Clock) -> bool:
    return one.calendar == other.calendar or (one.is_civil and other.is_civil)


def _differ(parts: Sequence[Source], name: str) -> bool:
    first, *others = _values(parts, name)
    if first.dtype.kind != "f":
        return not all(np.array_equal(first, other) for other in others)
    # One grid, computed twice or stored in single precision, differs by far less than a step.
    slack = 1e-2 * abs(np.diff(first)).min() if len(first) > 1 else 0
    return not all(np.allclose(first, other, 0, slack, equal_nan=True) for other in others)


def _in_order(parts: Sequence[Source], name: str) -> tuple[list[Source], Source]:
    values, attributes = _values(parts, name), parts[0].coordinates[name].attributes
    order = list(range(len(parts)))
    if values[0].dtype.kind in "iuf":
        sign = -1 if any(each[-1] < each[0] for each in values) else 1
        order.sort(key=lambda i: values[i][0], reverse=sign < 0)
        for i, j in pairwise(order):
            if sign * (float(values[j][0]) - float(values[i][-1])) <= 0:
                raise SignalError(
                    f"{parts[i].location} and {parts[j].location} overlap: both cover {name} = "
                    f"{show(values[j][0], attributes)}. Leave one out, or cut it."
                )
    whole = held(np.concatenate([values[i] for i in order]), (name,), attributes)
    return [parts[i] for i in order], standard(name, whole)
