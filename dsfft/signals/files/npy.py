"""NumPy's .npy and .npz files. Only headers are parsed, so nothing is ever unpickled."""

import struct
import zipfile
from functools import partial
from tokenize import TokenError
from typing import Any

import numpy as np

from dsfft.signals.files.contiguous import Placement, contiguous, require_size
from dsfft.signals.files.location import Location
from dsfft.signals.files.source import Source
from dsfft.signals.files.streams import Packed
from dsfft.signals.files.variables import Variable, choose, load


def open_npy(file: Location | Packed) -> Source:
    with file.open() as stream:
        placement = _header(stream)
    return contiguous(file, placement)


def open_npz(location: Location, archive: zipfile.ZipFile, variable: str | None) -> Source:
    members = {
        member.filename.removesuffix(".npy"): member
        for member in archive.infolist()
        if member.filename.endswith(".npy")
    }

    def find(name: str) -> Variable | None:
        if name not in members:
            return None
        with archive.open(members[name]) as stream:
            placement = _header(stream)
        opener = partial(_open_member, location, members[name], placement)
        return Variable(placement.shape, placement.dtype, opener)

    def listing() -> dict[str, Variable]:
        return {name: found for name in members if (found := find(name))}

    return load(*choose(variable, find, listing, location.name), find)


def _header(stream: Any) -> Placement:
    major, _ = np.lib.format.read_magic(stream)
    parse = (
        np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
    )
    try:
        shape, fortran, dtype = parse(stream)
    except (SyntaxError, TypeError, TokenError):  # NumPy turns the rest into ValueError
        raise ValueError("its header cannot be parsed") from None
    if min(shape, default=0) < 0:
        raise ValueError(f"its header gives the shape {shape}")
    return Placement.packed(stream.tell(), dtype, shape, fortran)


def _open_member(location: Location, member: zipfile.ZipInfo, placement: Placement) -> Source:
    require_size(f"{member.filename} in {location.name}", member.file_size, placement.end)
    if member.compress_type != zipfile.ZIP_STORED:
        return contiguous(Packed(location, "zip", member.filename), placement)
    # A member's own header has 30 bytes, which end with the lengths of two fields that follow.
    end = member.header_offset + 30
    start = end + sum(struct.unpack("<HH", location.read(end - 4, end)))
    return contiguous(location, placement._replace(offset=start + placement.offset))
