"""`mcvo calibrate lens`: from images of a target to the files."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn

from mcvo.calibration.lenses.calibrate import TargetViews, calibrate_lenses, connected
from mcvo.calibration.lenses.initial_guess import MODELS
from mcvo.calibration.targets.detection import Detections, find_corners
from mcvo.calibration.targets.patterns import Target, parse_target
from mcvo.cli.calibrate_shared import Destination, say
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
    """Cameras that never saw the target together get a file each, for `calibrate rig` to join."""
    target = parse_target(request.target)
    with WarningLog() as log:
        start = load_rig(*request.files) if request.files else None
        model = _model(request.model or (None if start else _DEFAULT_MODEL))
        warnings = Warnings()
        frames = read_frames(request.path, request.topics, warnings)
        names, is_bag = _camera_names(request, warnings)
        if start and len(start.cameras) != len(names):
            raise InputError(
                f"--rig has {len(start.cameras)} cameras, but {request.path} has "
                f"{', '.join(names)}; name the rig's own with --camera, in its order"
            )
        seen = _detect(frames, target, names)
        log.add(*warnings)
        shots = [
            TargetViews(_camera(request, start, index, name, is_bag, each), each.corners)
            for index, (name, each) in enumerate(zip(names, seen, strict=True))
        ]
        groups = [sorted(group) for group in connected(shots)]
        outs = [out, *(out.numbered(number + 1) for number in range(1, len(groups)))]
        say("Adjusting")
        outcomes = [
            calibrate_lenses([shots[i] for i in g], target, model, request.choices, _part(start, g))
            for g in groups
        ]
        if len(groups) > 1:
            files = " ".join(f"--rig {each.path}" for each in outs)
            log.add(f"some cameras share no view; place them by mcvo calibrate rig FLIGHT {files}")
        for outcome, destination in zip(outcomes, outs, strict=True):
            destination.deliver(outcome, "lens", request.path, log.lines)


def _model(name: str | None) -> Lens | None:
    if name and name.lower() not in MODELS:
        raise InputError(f"--model {name}: choose one of {', '.join(MODELS)}")
    return MODELS[name.lower()] if name else None


def _camera_names(request: LensRequest, warnings: Warnings) -> tuple[list[str], bool]:
    """The topics or folders that `read_frames` takes, and whether they are topics."""
    path = request.path
    chosen = list(request.topics)
    if not (path / "mav0").is_dir() and (files := layout.bag_files(path)):
        return chosen or [topic.name for topic in all_cameras(Bag(files, warnings.add))], True
    folders = [folder.name for folder in layout.camera_folders(path)]
    return [name.strip("/") for name in chosen] or folders or ["cam0"], False


def _detect(frames: Iterable[Frame], target: Target, names: list[str]) -> list[Detections]:
    columns = TextColumn("Finding the target"), BarColumn(), TextColumn("{task.completed} images")
    with Progress(*columns, console=Console(stderr=True), transient=True) as progress:
        seen = find_corners(progress.track(frames), target)
    if empty := [name for index, name in enumerate(names) if index not in seen]:
        raise InputError(f"no image of {empty[0]} could be read")
    counts = (f"{len(seen[index].corners)} by {name}" for index, name in enumerate(names))
    say(f"Views of the target: {', '.join(counts)}")
    return [seen[index] for index in range(len(names))]


def _camera(
    request: LensRequest, start: Rig | None, index: int, name: str, is_bag: bool, seen: Detections
) -> Camera:
    if start is None:
        own_name, topic = (f"cam{index}", name) if is_bag else (name, None)
        camera = Camera(own_name, MODELS[_DEFAULT_MODEL], *seen.size, topic=topic)
    elif ((camera := start.cameras[index]).width, camera.height) != seen.size:
        raise InputError(
            f"{name} has {seen.size[0]} x {seen.size[1]} images, unlike --rig's camera"
        )
    degrees = request.field_of_view
    return replace(camera, field_of_view=math.radians(degrees)) if degrees else camera


def _part(rig: Rig | None, group: Sequence[int]) -> Rig | None:
    return rig and replace(rig, cameras=tuple(rig.cameras[index] for index in group))
