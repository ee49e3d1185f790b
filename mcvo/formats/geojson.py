"""The smoothed trajectory as GeoJSON (RFC 7946), for any GIS."""

import json
from itertools import groupby

import numpy as np
import pymap3d

from mcvo.geometry.trajectory import Trajectory
from mcvo.result import State

FORMAT_VERSION = 1
"""The version of trajectory.geojson."""


def geojson_text(
    trajectory: Trajectory, states: tuple[State, ...], origin: tuple[float, float, float]
) -> str:
    """Return a LineString for each stretch of one state. Heights are above the WGS 84 ellipsoid."""
    latitude, longitude, height = pymap3d.enu2geodetic(*trajectory.positions.T, *origin)
    coordinates = np.column_stack(
        [np.round(longitude, 9), np.round(latitude, 9), np.round(height, 3)]
    )
    features = []
    start = 0
    for state, stretch in groupby(states):
        end = start + len(list(stretch))
        line = coordinates[max(start - 1, 0) : end].tolist()
        if len(line) == 1:
            line = line * 2  # A LineString needs two positions.
        times = trajectory.t_ns[[start, end - 1]] / 1e9
        features.append(
            {
                "type": "Feature",
                "geometry": {
                    "type": "LineString",
                    "coordinates": line,
                },
                "properties": {"state": state.value, "start": times[0], "end": times[1]},
            }
        )
        start = end
    collection = {
        "type": "FeatureCollection",
        "format_version": FORMAT_VERSION,
        "features": features,
    }
    return json.dumps(collection) + "\n"
