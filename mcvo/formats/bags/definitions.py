"""The layouts of message types: ROS's own, those that a bag carries, and a few of drivers."""

import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache, lru_cache
from typing import Any, NamedTuple

from rosbags.typesys import Stores, get_types_from_idl, get_types_from_msg, get_typestore
from rosbags.typesys.store import Typestore

from mcvo.errors import InputError

_MAX_DEFINITION_CHARACTERS = 200_000
"""A longer definition is not parsed, which bounds the time that a damaged one costs."""
_IDL_HEADING = re.compile(r"(?m)^={80}\nIDL: .*\n")
_IDL_INCLUDE = re.compile(r"(?m)^#include.*")
_FOXGLOVE_PREFIX = re.compile(r"\Afoxglove(\.|::)")
_OTHER_SERIALIZATIONS = {"protobuf": "Protobuf", "flatbuffer": "FlatBuffers", "jsonschema": "JSON"}

_KNOWN_LAYOUTS = {
    "ffmpeg_image_transport_msgs/msg/FFMPEGPacket": """
        std_msgs/Header header
        int32 width
        int32 height
        string encoding
        uint64 pts
        uint8 flags
        bool is_bigendian
        uint8[] data
    """,
    "foxglove_msgs/msg/CompressedVideo": """
        builtin_interfaces/Time timestamp
        string frame_id
        uint8[] data
        string format
    """,
    # The fields that PX4 1.13 to 1.18 share. Up to three bytes follow, whose meaning depends on
    # the release; CDR's padding hides their number, so they are read as padding.
    "px4_msgs/msg/SensorCombined": """
        uint64 timestamp
        float32[3] gyro_rad
        uint32 gyro_integral_dt
        int32 accelerometer_timestamp_relative
        float32[3] accelerometer_m_s2
        uint32 accelerometer_integral_dt
        uint8 accelerometer_clipping
    """,
    "tf2_msgs/msg/TFMessage": "geometry_msgs/TransformStamped[] transforms",
}


class Definition(NamedTuple):
    """A message type as a bag defines it. `encoding` is MCAP's word: ros2msg, ros2idl, protobuf."""

    encoding: str
    text: str


def ros2_kind(name: str) -> str:
    """Convert a message type's name from ROS 1's or Foxglove's spelling to ROS 2's."""
    name = _FOXGLOVE_PREFIX.sub("foxglove_msgs/", name)
    return name.replace("/", "/msg/") if name.count("/") == 1 else name


def deserialize_cdr(data: bytes, kind: str) -> Any:
    """Deserialize a ROS 2 message that comes without a definition."""
    return deserialize(data, ros2_kind(kind), None, ros1=False)


def deserialize(data: bytes, kind: str, definition: Definition | None, *, ros1: bool) -> Any:
    """Deserialize a message into an object with its fields.

    ROS's own types have not changed within ROS 1 or within ROS 2. Any other is read by its
    definition, and by a known layout if there is no usable one.
    """
    read = _reader(kind, definition, ros1)
    try:
        return read(data, kind)
    except Exception as error:  # The class depends on where the data go wrong.
        raise InputError(f"the data are not a {kind}") from error


def _reader(kind: str, definition: Definition | None, ros1: bool) -> Callable[[bytes, str], object]:
    serialization = _OTHER_SERIALIZATIONS.get(definition.encoding) if definition else None
    if serialization:
        raise InputError(f"they are in {serialization}; record them as ROS messages")
    store = _store(kind, definition, ros1)
    if store is None:
        raise InputError(
            f"there is no usable definition of {kind}; record as MCAP, with its package sourced"
        )
    return store.deserialize_ros1 if ros1 else store.deserialize_cdr


@cache
def _standard_store(ros1: bool) -> Typestore:
    return get_typestore(Stores.ROS1_NOETIC if ros1 else Stores.ROS2_HUMBLE)


@lru_cache(maxsize=256)
def _store(kind: str, definition: Definition | None, ros1: bool) -> Typestore | None:
    """Return a type store that has `kind`: one for each definition, so versions cannot clash."""
    standard = _standard_store(ros1)
    if kind in standard.types:
        return standard
    candidates = [definition] if definition and definition.text.strip() else []
    if kind in _KNOWN_LAYOUTS:
        candidates.append(Definition("ros2msg", _KNOWN_LAYOUTS[kind]))
    for candidate in candidates:
        with suppress(Exception):  # A parser's error, or a type that is used and not defined.
            return _extended(standard, kind, candidate)
    return None


def _extended(standard: Typestore, kind: str, definition: Definition) -> Typestore:
    """Return a new store with a definition's types, and the standard ones that it leaves out."""
    store = get_typestore(Stores.EMPTY)
    store.register(_parse(kind, definition))
    for name in standard.types.keys() - store.types.keys():
        store.types[name] = standard.types[name]
        store.fielddefs[name] = standard.fielddefs[name]
    store.get_msgdef(kind)  # Raises unless the type and all its parts are defined.
    return store


def _parse(kind: str, definition: Definition) -> dict[str, Any]:
    if len(definition.text) > _MAX_DEFINITION_CHARACTERS:
        return {}
    text = definition.text.replace("\r\n", "\n")
    if not definition.encoding.endswith("idl"):
        return get_types_from_msg(text, kind)
    types: dict[str, Any] = {}
    for section in filter(str.strip, _IDL_HEADING.split(text)):
        types |= get_types_from_idl(_IDL_INCLUDE.sub("", section))
    return types
