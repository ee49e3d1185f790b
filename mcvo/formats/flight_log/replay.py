"""A run's result from its flight log: the logged input goes through a new backend."""

from collections.abc import Callable
from dataclasses import replace

from mcvo.backend import Backend
from mcvo.backend.inputs import BackendInput
from mcvo.backend.timed import TimedBackend
from mcvo.formats.flight_log.reader import FlightLog
from mcvo.formats.flight_log.records import Header
from mcvo.result import Result, SavedMap


class _BackendFailed(Exception):
    """An exception in the backend, with the number of frame sets that it had accepted."""

    def __init__(self, cause: Exception, frame_sets: int) -> None:
        super().__init__(f"{type(cause).__name__}: {cause}")
        self.frame_sets = frame_sets


def replay_log(
    log: FlightLog, header: Header, on_frame_set: Callable[[int], None] = lambda _: None
) -> Result:
    """Return the result up to the last intact record. `on_frame_set` gets each frame set's time.

    The run may have been ended by a fault in the backend, which the same input reproduces. Then the
    frame sets from there on, or failing that all of them, keep their online poses.
    """
    try:
        return _replay(log, header, None, on_frame_set)
    except _BackendFailed as error:
        failure = error
    adjusted = failure.frame_sets
    try:
        result = _replay(log, header, adjusted, on_frame_set)
    except _BackendFailed:
        adjusted = 0
        result = _replay(log, header, adjusted, on_frame_set)
    line = f"the backend failed ({failure}), so only the first {adjusted:,} frame sets are smoothed"
    return replace(result, warnings=(*result.warnings, line))


def _replay(
    log: FlightLog, header: Header, adjusted: int | None, on_frame_set: Callable[[int], None]
) -> Result:
    """Replay a log once. After `adjusted` frame sets, the backend gets only the estimates."""
    saved_map: SavedMap | None = None
    backend: TimedBackend | None = None
    frame_sets = 0
    warnings = []
    for record in log:
        if isinstance(record, SavedMap):
            saved_map = record
        elif isinstance(record, Header):
            if frame_sets:
                warnings.append(f"the backend was started again after {frame_sets:,} frame sets")
        else:
            backend = backend or TimedBackend(Backend(header.rig, header.config(), saved_map))
            if adjusted is not None and frame_sets >= adjusted:
                record = BackendInput(record.estimate, cpu_ms=record.cpu_ms)
            try:
                backend.add(record)
            except Exception as error:
                raise _BackendFailed(error, frame_sets) from error
            frame_sets += 1
            on_frame_set(record.estimate.t_ns)
    if log.damaged_bytes:
        warnings.append(f"{log.damaged_bytes:,} damaged bytes of the flight log were passed over")
    try:
        backend = backend or TimedBackend(Backend(header.rig, header.config()))
        result = backend.result()
    except Exception as error:
        raise _BackendFailed(error, 0) from error
    return replace(result, warnings=(*result.warnings, *warnings))
