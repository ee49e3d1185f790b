"""Images that come as video, packed, scaled, or several in one."""

import gzip
import struct
from dataclasses import replace

import cv2
import numpy as np
import pytest
from drivers import Drivers, as_array, encoded, header, new, time

from mcvo.errors import InputError
from mcvo.formats.bags.compression import zstd
from mcvo.formats.images import encode_image
from mcvo.formats.recordings import open_recording, read_frames
from mcvo.formats.recordings.writers import write_bag
from mcvo.formats.rigs import write_camchain
from mcvo.measurements import Frame

NOISE = np.random.default_rng(0).integers(0, 256, (16, 32), np.uint8)
SCENE = cv2.resize(NOISE, None, fx=4, fy=4, interpolation=cv2.INTER_CUBIC)
FRAMES = [Frame(10**10 + 10**8 * i, 0, SCENE[:, 2 * i : 2 * i + 96].copy()) for i in range(12)]


def frames_of(stream):
    return [m for m in stream if isinstance(m, Frame)]


def assert_same(found, expected, levels=0):
    assert [(f.t_ns, f.camera) for f in found] == [(f.t_ns, f.camera) for f in expected]
    for one, other in zip(found, expected, strict=True):
        assert np.abs(one.image.astype(int) - other.image).mean() <= levels


def packet(kind, encoder, t_ns, data):
    """Wrap a video packet in the message type of ffmpeg, foxglove or compressed transport."""
    codec = {"libx264": "h264", "libx265": "h265"}[encoder]
    if kind == "ffmpeg":
        fields = header(t_ns), 96, 64, f"{encoder};yuv420p;bgr8;mono8", 0, 0, False, as_array(data)
        return new("ffmpeg_image_transport_msgs/FFMPEGPacket", *fields)
    if kind == "foxglove":
        return new("foxglove_msgs/CompressedVideo", time(t_ns), "", as_array(data), codec)
    return new("sensor_msgs/CompressedImage", header(t_ns), codec, as_array(data))


def video_bag(folder, kind, encoder, packets):
    drivers = Drivers()
    for arrival, (t_ns, data) in enumerate(packets):
        drivers.put(f"/cam0/image_raw/{kind}", 10**10 + arrival, packet(kind, encoder, t_ns, data))
    return drivers.write(folder)


@pytest.mark.parametrize("encoder", ["libx264", "libx265"])
@pytest.mark.parametrize("kind", ["ffmpeg", "foxglove", "compressed"])
def test_video_gives_each_picture_its_own_stamp(tmp_path, kind, encoder):
    packets = encoded(FRAMES, encoder, preset="medium", bf="2")
    assert packets != sorted(packets)
    assert_same(list(read_frames(video_bag(tmp_path, kind, encoder, packets))), FRAMES, levels=5)


@pytest.mark.parametrize("encoder", ["libx264", "libx265"])
def test_video_that_begins_between_keyframes_begins_at_the_next(tmp_path, encoder):
    packets = encoded(FRAMES, encoder, g="6", tune="zerolatency")[2:]
    found = list(read_frames(video_bag(tmp_path, "ffmpeg", encoder, packets)))
    assert_same(found, FRAMES[6:], levels=5)


def test_packets_that_do_not_decode_raise_an_error(tmp_path, rig):
    bag = video_bag(tmp_path, "ffmpeg", "libx264", [(f.t_ns, bytes(range(200))) for f in FRAMES])
    with pytest.raises(InputError, match="12 h264 packets hold no keyframe that decodes"):
        list(open_recording(bag, replace(rig, cameras=rig.cameras[:1])))


@pytest.mark.parametrize("compress", [gzip.compress, zstd.compress])
def test_image_transports_zstd_is_read_with_either_codec(tmp_path, compress):
    drivers = Drivers()
    for frame in FRAMES:
        data = struct.pack("<IIBII5s", 64, 96, 0, 96, 5, b"mono8") + compress(frame.image.tobytes())
        drivers.compressed("/cam0/image_raw/zstd", frame.t_ns, "zstd", data)
    assert_same(list(read_frames(drivers.write(tmp_path))), FRAMES)


@pytest.mark.parametrize(("target", "is_mosaic"), [("mono8", False), ("", True)])
def test_a_bayer_image_is_demosaiced_once(tmp_path, target, is_mosaic):
    drivers = Drivers()
    stated = f"bayer_rggb8; png compressed {target}"
    drivers.compressed("/cam0/image_raw/compressed", 10**10, stated, encode_image(NOISE, ".png"))
    (frame,) = read_frames(drivers.write(tmp_path))
    assert np.array_equal(frame.image, NOISE) != is_mosaic


def with_cameras(rig, *changes):
    cameras = (replace(c, **change) for c, change in zip(rig.cameras, changes, strict=True))
    return replace(rig, cameras=tuple(cameras))


def test_cameras_take_their_crops_of_one_image(tmp_path, rig, measurements):
    crops = (50, 4, 48, 32), (0, 0, 48, 32)
    shared = with_cameras(rig, *({"topic": "/both", "crop": crop} for crop in crops))
    write_bag(tmp_path, shared, measurements)
    assert next(read_frames(tmp_path)).image.shape == (36, 98)
    recording = open_recording(tmp_path)
    assert_same(frames_of(recording), frames_of(measurements))
    assert (recording.frame_count, recording.warnings) == (40, [])
    too_wide = with_cameras(shared, {"crop": (60, 0, 48, 32)}, {})
    with pytest.raises(InputError, match=r"cam0.crop is \[60, 0, 48, 32\], which reaches past"):
        open_recording(tmp_path, too_wide)


@pytest.mark.parametrize("stack", [np.hstack, np.vstack])
@pytest.mark.parametrize("topic", ["/both", None])
def test_without_crops_the_layout_is_inferred_from_the_size(
    tmp_path, rig, measurements, stack, topic
):
    frames = frames_of(measurements)
    pairs = zip(frames[::2], frames[1::2], strict=True)
    drivers = Drivers()
    drivers.images("/both", [replace(a, image=stack([a.image, b.image])) for a, b in pairs])
    recording = open_recording(drivers.write(tmp_path), with_cameras(rig, *[{"topic": topic}] * 2))
    assert_same(frames_of(recording), frames)
    assert "share one image" in recording.warnings[0]


def test_a_folder_of_images_side_by_side_is_split(tmp_path, rig, measurements):
    left, right = frames_of(measurements)[:2]
    write_camchain(tmp_path / "camchain.yaml", rig)
    (tmp_path / "both").mkdir()
    both = encode_image(np.hstack([left.image, right.image]), ".png")
    (tmp_path / "both" / f"{left.t_ns}.png").write_bytes(both)
    assert_same(frames_of(open_recording(tmp_path)), [left, right])


def test_one_cameras_topic_given_to_two_is_refused(tmp_path, rig, measurements):
    write_bag(tmp_path, rig, measurements)
    with pytest.raises(InputError, match="give each camera its own rostopic, or its crop"):
        open_recording(tmp_path, with_cameras(rig, *[{"topic": "/cam0/image_raw"}] * 2))


def test_scaled_images_get_a_scaled_lens_and_mask(tmp_path, rig, measurements):
    write_bag(tmp_path, rig, measurements)
    mask = np.tile(np.arange(96) < 40, (64, 1))
    large = tuple(replace(camera.resized(96, 64), mask=mask) for camera in rig.cameras)
    recording = open_recording(tmp_path, replace(rig, cameras=large))
    camera = recording.rig.cameras[0]
    np.testing.assert_allclose(camera.lens.parameters, rig.cameras[0].lens.parameters)
    np.testing.assert_array_equal(camera.mask, mask[::2, ::2])
    assert "taken to be scaled" in recording.warnings[0]
