"""map.npz: a saved map as NumPy arrays in a zip file. Reading it runs no code from it."""

import io
import zipfile
import zlib
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np

from mcvo.config import LoopsConfig
from mcvo.errors import InputError
from mcvo.formats import limits
from mcvo.formats.atomic import write_atomically
from mcvo.loops.index import PLACE_POINTS
from mcvo.messages import DESCRIPTOR_BYTES
from mcvo.result import SavedMap

FILE_NAME = "map.npz"
FORMAT_VERSION = 1
"""Rises with any change to the arrays, or to what a descriptor's bits mean."""
_VERSION_KEY = "mcvo_map_version"
_MAX_PLACES = 200_000
"""The most places (keyframes for place recognition) that a map file may hold."""
_MAX_MAGNITUDE = 1e12
"""A bound on every value in a map, far above any real one. NaN and infinity fail it too."""
_ZIP_METHODS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
_ARRAY_LAYOUTS = {
    "poses": (np.float64, (4, 4)),
    "covariances": (np.float64, (6, 6)),
    "counts": (np.int64, ()),
    "points": (np.float32, (4,)),
    "spreads": (np.float32, (4, 3)),
    "descriptors": (np.uint8, (DESCRIPTOR_BYTES,)),
}
"""The type of each array, and the shape of one of its rows."""
_READ_ERRORS = (
    zipfile.BadZipFile,
    zlib.error,
    TokenError,
    SyntaxError,
    ValueError,
    EOFError,
    RuntimeError,
    MemoryError,
    OSError,
)


def write_map(path: Path, saved: SavedMap) -> None:
    """Write a map atomically."""
    arrays: dict[str, Any] = {
        _VERSION_KEY: FORMAT_VERSION,
        "georeferenced": saved.georeferenced,
        "origin": np.array(saved.origin or (), float),
    }
    arrays |= {
        name: np.asarray(getattr(saved, name), kind) for name, (kind, _) in _ARRAY_LAYOUTS.items()
    }
    content = io.BytesIO()
    np.savez(content, **arrays)
    write_atomically(path, content.getvalue())


def configured_map(config: LoopsConfig) -> SavedMap | None:
    """Read the map that the settings name, or return None if they name none."""
    if config.map and not config.enabled:
        raise InputError(f"loops are switched off, so leave out the map {config.map}")
    return read_map(Path(config.map).expanduser()) if config.map else None


def read_map(path: Path) -> SavedMap:
    """Read and validate the map in a file, or in the folder of a run."""
    path = path / FILE_NAME if path.is_dir() else path
    try:
        file = path.open("rb")
    except OSError as error:
        raise InputError(f"cannot read the map {path}: {error.strerror}") from None
    try:
        with file:
            if file.read(2) != b"PK":
                raise InputError(f"{path} is no map of mcvo; name the {FILE_NAME} of a run")
            return _checked(_arrays(path, zipfile.ZipFile(file)))
    except InputError:
        raise
    except _READ_ERRORS as error:
        cause = " ".join(str(error).split())[:100]
        raise InputError(f"{path} is damaged ({cause}); copy or save the map again") from None


def _arrays(path: Path, archive: zipfile.ZipFile) -> dict[str, Any]:
    """Read the arrays of a map, after checking its size and its version."""

    def read(name: str) -> Any:
        if f"{name}.npy" not in archive.namelist():
            raise ValueError(f"it has no {name}")
        member = archive.getinfo(f"{name}.npy")
        with archive.open(member) as file:
            # With a size, no more is unpacked than the member declares. Its end checks the CRC.
            content = io.BytesIO(file.read(member.file_size))
        array = np.lib.format.read_array(content, allow_pickle=False)
        if max(array.shape, default=0) > member.file_size:
            raise ValueError(f"{name} has the wrong type or shape")
        return array

    if f"{_VERSION_KEY}.npy" not in archive.namelist():
        raise InputError(f"{path} is no map of mcvo; name the {FILE_NAME} of a run")
    _check_size(path, archive)
    version = read(_VERSION_KEY).item()
    if version != FORMAT_VERSION:
        raise InputError(
            f"{path} has map format {version!r:.40}, but this mcvo reads {FORMAT_VERSION}; "
            "use the mcvo that saved it, or save the map again"
        )
    return {name: read(name) for name in (*_ARRAY_LAYOUTS, "georeferenced", "origin")}


def _check_size(path: Path, archive: zipfile.ZipFile) -> None:
    """Reject an archive that would unpack to more than the limits allow."""
    members = archive.infolist()
    if any(member.compress_type not in _ZIP_METHODS for member in members):
        raise ValueError("it is packed by a method that NumPy does not use")
    size = path.stat().st_size
    unpacked = sum(member.file_size for member in members)
    if unpacked > min(limits.MAX_MAP_BYTES, limits.MAX_MAP_EXPANSION * size):
        raise InputError(
            f"{path} unpacks from {size:,} to {unpacked:,} bytes, over the limit of "
            f"{limits.MAX_MAP_EXPANSION} times its size and {limits.MAX_MAP_BYTES >> 30} GB; "
            "use the map as mcvo saved it"
        )


def _checked(arrays: dict[str, Any]) -> SavedMap:
    """Build a map from arrays. Raise ValueError for a wrong type, shape or value."""
    georeferenced = arrays.pop("georeferenced")
    origin = arrays.pop("origin")
    for name, (kind, shape) in _ARRAY_LAYOUTS.items():
        array = arrays[name]
        if array.dtype != kind or array.ndim == 0 or array.shape[1:] != shape:
            raise ValueError(f"{name} has the wrong type or shape")
        if not (np.abs(array) < _MAX_MAGNITUDE).all():
            raise ValueError(f"{name} has values that are not finite, or far too large")
    if georeferenced.dtype != bool or georeferenced.ndim:
        raise ValueError("georeferenced is neither true nor false")
    on_earth = origin.dtype == float and origin.shape == (3,) and all(abs(origin) <= (90, 360, 1e5))
    if origin.shape != (0,) and not on_earth:
        raise ValueError("the origin is not on Earth")
    saved = SavedMap(
        **arrays, georeferenced=bool(georeferenced), origin=tuple(origin.tolist()) or None
    )
    _check_places(saved)
    return saved


def _check_places(saved: SavedMap) -> None:
    """Raise ValueError unless the counts agree and poses, points and covariances are valid."""
    counts = saved.counts
    R = saved.poses[:, :3, :3]
    place_totals = {len(counts), len(saved.poses), len(saved.covariances)}
    point_totals = {counts.sum(), len(saved.points), len(saved.spreads), len(saved.descriptors)}
    if len(place_totals) > 1 or len(point_totals) > 1 or not 0 < len(counts) <= _MAX_PLACES:
        raise ValueError("the numbers of places and points do not add up")
    if counts.min() < 1 or counts.max() > PLACE_POINTS:
        raise ValueError(f"a place must have 1 to {PLACE_POINTS} points")
    is_rigid = np.allclose(R @ np.swapaxes(R, 1, 2), np.eye(3), atol=1e-4)
    if not (
        is_rigid and np.linalg.det(R).min() > 0 and np.allclose(saved.poses[:, 3], [0, 0, 0, 1])
    ):
        raise ValueError("a pose is no rigid motion")
    if not np.allclose(np.linalg.norm(saved.points, axis=1), 1, atol=1e-3):
        raise ValueError("a point is no unit vector")
    variances = np.linalg.eigvalsh(saved.covariances)
    if (variances[:, 0] < -1e-9 * (1 + variances[:, -1])).any():
        raise ValueError("a covariance is negative")
