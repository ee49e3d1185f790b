"""The topics for a ground station: thinned, rate-limited, and made only for subscribers."""

import math
from array import array
from typing import Any

import cv2
import numpy as np
from geometry_msgs.msg import Point, PoseStamped
from nav_msgs.msg import Path
from rclpy.node import Node
from sensor_msgs import msg
from std_msgs.msg import ColorRGBA
from visualization_msgs.msg import Marker

from mcvo.backend import Backend
from mcvo.config import RosConfig
from mcvo.core.arrays import Floats, Image, Ints, Pose
from mcvo.formats.point_cloud import MAX_RANGE
from mcvo.measurements import FrameSet
from mcvo.messages import Tracks
from mcvo.report.tracks import draw
from mcvo.resection.local_map import is_stereo
from mcvo.ros.nodes.base import RateLimiter
from mcvo.ros.outputs.vehicle import set_pose
from mcvo.ros.transport.clouds import xyz_cloud
from mcvo.ros.transport.stamps import header

_JPEG_QUALITY = 60
"""On OpenCV's scale of 0 to 100. Low, so that the overlay fits through a radio link."""


class Overlay:
    """All cameras in one picture, with their tracks: raw, and as JPEG for a radio link."""

    def __init__(self, node: Node, config: RosConfig) -> None:
        self._config = config
        self._limiter = RateLimiter(1 / config.display_hz)
        self._raw = node.create_publisher(msg.Image, "overlay", 1)
        self._jpeg = node.create_publisher(msg.CompressedImage, "overlay/compressed", 1)

    def publish_if_due(self, frame_set: FrameSet, tracks: Tracks) -> None:
        """Draw and publish the overlay, if it has a subscriber and is due."""
        raw = self._raw.get_subscription_count()
        jpeg = self._jpeg.get_subscription_count()
        if not (raw or jpeg):
            return
        is_due = self._limiter.due()
        if not is_due:
            return
        picture = mosaic(frame_set, tracks, self._config.overlay_width)
        stamped = header(frame_set.t_ns, self._config.frame(self._config.base_frame))
        height, width = picture.shape[:2]
        if raw:
            size = {"height": height, "width": width, "step": 3 * width}
            data = array("B", picture.tobytes())
            self._raw.publish(msg.Image(header=stamped, encoding="bgr8", data=data, **size))
        if jpeg:
            _, encoded = cv2.imencode(".jpg", picture, [cv2.IMWRITE_JPEG_QUALITY, _JPEG_QUALITY])
            kind = "bgr8; jpeg compressed bgr8"
            data = array("B", encoded.tobytes())
            self._jpeg.publish(msg.CompressedImage(header=stamped, format=kind, data=data))


def mosaic(frame_set: FrameSet, tracks: Tracks, width: int) -> Image:
    """Tile the images with their tracks, in BGR. A camera without an image stays black."""
    columns = math.ceil(math.sqrt(len(frame_set.images)))
    rows = -(-len(frame_set.images) // columns)
    step = width // columns
    stereo = is_stereo(tracks.ids)
    tiles = {}
    for camera, image in enumerate(frame_set.images):
        if image is not None:
            own = tracks.cameras == camera
            flow = np.nan_to_num(tracks.flow[own])
            tiles[camera] = draw(image, tracks.pixels[own], flow, stereo[own], step)[:, :step]
    height = max((len(tile) for tile in tiles.values()), default=1)
    picture = np.zeros((rows * height, width, 3), np.uint8)
    for camera, tile in tiles.items():
        top = camera // columns * height
        left = camera % columns * step
        picture[top : top + tile.shape[0], left : left + tile.shape[1]] = tile
    return picture


class MapDisplay:
    """The keyframes' path, the loops and the scene points, thinned to a bounded size."""

    def __init__(self, node: Node, config: RosConfig, T_body_base: Pose) -> None:
        self._config = config
        self._T_body_base = T_body_base
        self._limiter = RateLimiter(1 / config.display_hz)
        self._path = node.create_publisher(Path, "path", 1)
        self._map = node.create_publisher(msg.PointCloud2, "map", 1)
        self._loops = node.create_publisher(Marker, "loops", 1)

    def publish_if_due(self, backend: Backend) -> None:
        """Publish the topics that have a subscriber, if they are due."""
        path = self._path.get_subscription_count()
        cloud = self._map.get_subscription_count()
        loops = self._loops.get_subscription_count()
        if not (path or cloud or loops):
            return
        is_due = self._limiter.due()
        if not is_due:
            return
        keyframes = backend.keyframes()
        if not len(keyframes):
            return
        stamped = header(keyframes.t_ns[-1], self._config.frame(self._config.map_frame))
        if path:
            chosen = _even_indices(len(keyframes), self._config.path_poses)
            poses = [self._pose(keyframes.t_ns[k], keyframes.poses[k]) for k in chosen]
            self._path.publish(Path(header=stamped, poses=poses))
        if cloud:
            positions = self._nearby_positions(backend.points(), keyframes.positions)
            self._map.publish(xyz_cloud(stamped, positions))
        if loops:
            pairs = np.array(backend.loops(), int).reshape(-1, 2)
            pairs = pairs[_even_indices(len(pairs), self._config.path_poses)]
            self._loops.publish(_lines(stamped, keyframes.poses[pairs.ravel()] @ self._T_body_base))

    def _pose(self, t_ns: int, T_map_body: Pose) -> PoseStamped:
        message = PoseStamped(header=header(t_ns, self._config.frame(self._config.map_frame)))
        set_pose(message.pose.position, message.pose.orientation, T_map_body @ self._T_body_base)
        return message

    def _nearby_positions(self, points: Floats, path: Floats) -> Floats:
        """Thin homogeneous points (N, 4) to positions (M, 3) near the path's bounding box."""
        points = points[points[:, 3] > 1e-12]
        points = points[_even_indices(len(points), self._config.map_points)]
        positions = points[:, :3] / points[:, 3:]
        near = (positions > path.min(axis=0) - MAX_RANGE) & (
            positions < path.max(axis=0) + MAX_RANGE
        )
        return np.asarray(positions[near.all(axis=1)])


def _lines(stamped: Any, ends: Floats) -> Marker:
    """Return a marker with a line for each pair of poses (2 N, 4, 4); if none, a deletion."""
    marker = Marker(header=stamped, ns="loops", type=Marker.LINE_LIST)
    marker.action = Marker.ADD if len(ends) else Marker.DELETE
    marker.points = [Point(x=x, y=y, z=z) for x, y, z in ends[:, :3, 3].tolist()]
    marker.color = ColorRGBA(r=0.75, g=0.45, b=1.0, a=1.0)
    marker.scale.x = 0.06
    return marker


def _even_indices(count: int, limit: int) -> Ints:
    """Return at most `limit` indices, evenly spread from 0 to `count` - 1."""
    return np.linspace(0, count - 1, min(count, limit)).round().astype(int)
