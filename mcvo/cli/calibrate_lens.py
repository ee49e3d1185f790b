"""The work of `mcvo calibrate lens`, on images of a calibration target."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn

from mcvo.calibration.lenses.calibrate import TargetViews, calibrate_lenses, connected_groups
from mcvo.calibration.lenses.initial_guess import MODELS
from mcvo.calibration.targets.detection import Detections, find_corners
from mcvo.calibration.targets.patterns import Target, parse_target
from mcvo.cli.calibrate_shared import Destination, print_step
from mcvo.cli.terminal import WarningLog
from mcvo.errors import InputError
from mcvo.formats import layout
from mcvo.formats.bags import Bag
from mcvo.formats.recordings import read_frames
from mcvo.formats.recordings.recording import Warnings
from mcvo.formats.rigs import load_rig
from mcvo.formats.sensors.cameras import all_cameras
from mcvo.measurements import Frame
from mcvo.rig import Camera, Lens, Rig

_DEFAULT_MODEL = "kannala-brandt"


@dataclass(frozen=True)
class LensRequest:
    """The command's options."""

    path: Path
    target: str
    model: str | None
    topics: Sequence[str]
    files: Sequence[Path]
    choices: Sequence[tuple[str, float]]
    field_of_view: float | None


def run_lens(request: LensRequest, out: Destination) -> None:
    """Calibrate the lenses, and write the camchain and its report.

    Groups of cameras that share no view of the target get a file each, which `calibrate rig` joins.
    """
    target = parse_target(request.target)
    with WarningLog() as log:
        start = load_rig(*request.files) if request.files else None
        model = _lens_model(request.model or (None if start else _DEFAULT_MODEL))
        warnings = Warnings()
        frames = read_frames(request.path, request.topics, warnings)
        names, is_bag = _camera_names(request, warnings)
        if start and len(start.cameras) != len(names):
            raise InputError(
                f"--rig has {len(start.cameras)} cameras, but {request.path} has "
                f"{', '.join(names)}; name the rig's own with --camera, in its order"
            )
        detections = _detect(frames, target, names)
        log.add(*warnings)
        views = []
        for index, (name, found) in enumerate(zip(names, detections, strict=True)):
            camera = _initial_camera(
                request, start, index=index, name=name, is_bag=is_bag, found=found
            )
            views.append(TargetViews(camera, found.corners))
        groups = [sorted(group) for group in connected_groups(views)]
        destinations = [out, *(out.numbered(number + 1) for number in range(1, len(groups)))]
        print_step("Adjusting")
        results = []
        for group in groups:
            group_views = [views[index] for index in group]
            group_start = _sub_rig(start, group)
            result = calibrate_lenses(
                group_views, target, model, choices=request.choices, start=group_start
            )
            results.append(result)
        if len(groups) > 1:
            files = " ".join(f"--rig {each.path}" for each in destinations)
            log.add(f"some cameras share no view; place them by mcvo calibrate rig FLIGHT {files}")
        for result, destination in zip(results, destinations, strict=True):
            destination.write_result(result, "lens", request.path, log.lines)


def _lens_model(name: str | None) -> Lens | None:
    if name and name.lower() not in MODELS:
        raise InputError(f"--model {name}: choose one of {', '.join(MODELS)}")
    return MODELS[name.lower()] if name else None


def _camera_names(request: LensRequest, warnings: Warnings) -> tuple[list[str], bool]:
    """Return the topics or folders that `read_frames` reads, and whether they are topics."""
    path = request.path
    chosen = list(request.topics)
    files = [] if (path / "mav0").is_dir() else layout.bag_files(path)
    if files:
        return chosen or [topic.name for topic in all_cameras(Bag(files, warnings.add))], True
    folders = [folder.name for folder in layout.camera_folders(path)]
    return [name.strip("/") for name in chosen] or folders or ["cam0"], False


def _detect(frames: Iterable[Frame], target: Target, names: list[str]) -> list[Detections]:
    """Detect the target in every image, and return the detections of each camera."""
    columns = TextColumn("Finding the target"), BarColumn(), TextColumn("{task.completed} images")
    with Progress(*columns, console=Console(stderr=True), transient=True) as progress:
        detections = find_corners(progress.track(frames), target)
    empty = [name for index, name in enumerate(names) if index not in detections]
    if empty:
        raise InputError(f"no image of {empty[0]} could be read")
    counts = (f"{len(detections[index].corners)} by {name}" for index, name in enumerate(names))
    print_step(f"Views of the target: {', '.join(counts)}")
    return [detections[index] for index in range(len(names))]


def _initial_camera(
    request: LensRequest, start: Rig | None, index: int, name: str, is_bag: bool, found: Detections
) -> Camera:
    """Return the initial camera: that of --rig, or a new one of the images' size."""
    if start is None:
        own_name = f"cam{index}" if is_bag else name
        topic = name if is_bag else None
        camera = Camera(own_name, MODELS[_DEFAULT_MODEL], *found.size, topic=topic)
    else:
        camera = start.cameras[index]
        if (camera.width, camera.height) != found.size:
            raise InputError(
                f"{name} has {found.size[0]} x {found.size[1]} images, unlike --rig's camera"
            )
    degrees = request.field_of_view
    return replace(camera, field_of_view=math.radians(degrees)) if degrees else camera


def _sub_rig(rig: Rig | None, group: Sequence[int]) -> Rig | None:
    """Return the rig with only the cameras of `group`."""
    return rig and replace(rig, cameras=tuple(rig.cameras[index] for index in group))
