"""Tables as PointCloud2 and back: by sensor_msgs_py, or by NumPy where that is missing."""

import math
from array import array
from dataclasses import fields
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray
from sensor_msgs.msg import PointCloud2, PointField
from std_msgs.msg import Header

from mcvo.core.arrays import Floats, Table

try:
    from sensor_msgs_py import point_cloud2
except ImportError:
    point_cloud2 = None

_Table = TypeVar("_Table", bound=Table)
_DATATYPES = {
    np.dtype(name): getattr(PointField, name.upper())
    for name in ("int8", "uint8", "int16", "uint16", "int32", "uint32", "float32", "float64")
}


def xyz_cloud(header: Header, positions: Floats) -> PointCloud2:
    """Convert positions (N, 3) to a cloud."""
    layout = np.dtype([(axis, np.float32) for axis in "xyz"])
    return _cloud(header, np.ascontiguousarray(positions, np.float32).ravel().view(layout))


def table_cloud(header: Header, table: Any) -> PointCloud2:
    """Convert a `Table` to a cloud with a point for each row and a field for each column."""
    rows = np.empty(len(table), _layout(table))
    for name in rows.dtype.names or ():
        rows[name] = getattr(table, name)
    return _cloud(header, rows)


def cloud_table(cloud: PointCloud2, like: _Table) -> _Table:
    """Invert `table_cloud`, given any table with the same columns.

    Columns that the cloud lacks, as an older node's may, get their defaults.
    """
    layout = _layout(like)
    sent = {field.name for field in cloud.fields}
    layout = np.dtype(
        [(n, layout[n]) for n in layout.names or () if n in sent or not layout[n].itemsize]
    )
    if cloud.point_step != layout.itemsize or len(cloud.data) < cloud.width * cloud.point_step:
        raise ValueError("the cloud's size does not fit its fields")
    if point_cloud2:
        rows = point_cloud2.read_points(cloud).view(layout)
    else:
        rows = np.frombuffer(cloud.data, layout, cloud.width)
    try:
        return type(like)(**{name: rows[name].copy() for name in layout.names or ()})
    except TypeError:
        raise ValueError("the cloud lacks a field") from None


def _layout(table: Any) -> np.dtype[np.void]:
    columns = {field.name: getattr(table, field.name) for field in fields(table)}
    return np.dtype([(name, column.dtype, column.shape[1:]) for name, column in columns.items()])


def _cloud(header: Header, rows: NDArray[np.void]) -> PointCloud2:
    described = [_field(name, *rest[:2]) for name, rest in (rows.dtype.fields or {}).items()]
    described = [field for field in described if field.count]
    if point_cloud2 and len(rows):
        flat = rows.view(point_cloud2.dtype_from_fields(described))
        return point_cloud2.create_cloud(header, described, flat)
    return PointCloud2(
        header=header,
        fields=described,
        height=1,
        width=len(rows),
        point_step=rows.itemsize,
        row_step=rows.nbytes,
        data=array("B", rows.tobytes()),
    )


def _field(name: str, column: np.dtype[Any], offset: int) -> PointField:
    """Describe a column. PointField has no 64-bit integers or booleans, so those go as bytes."""
    if column.base in _DATATYPES:
        datatype = _DATATYPES[column.base]
        count = math.prod(column.shape)
    else:
        datatype = PointField.UINT8
        count = column.itemsize
    return PointField(name=name, offset=offset, datatype=datatype, count=count)
