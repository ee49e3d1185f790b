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
    """With the number of frame sets that it took before."""

    def __init__(self, cause: Exception, frame_sets: int) -> None:
        super().__init__(f"{type(cause).__name__}: {cause}")
        self.frame_sets = frame_sets


def replay_log(
    log: FlightLog, header: Header, on_frame_set: Callable[[int], None] = lambda _: None
) -> Result:
    """The result as of the last whole record. `on_frame_set` is told each one's time.

    What ended the run may have been a fault of the backend, which the same input brings back. Then
    the frame sets from there on, or failing that all of them, keep their online poses.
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
    """After the first `adjusted` frame sets, the backend gets only the estimates."""
    saved: SavedMap | None = None
    backend: TimedBackend | None = None
    frame_sets = 0
    warnings = []
    for record in log:
        if isinstance(record, SavedMap):
            saved = record
        elif isinstance(record, Header):
            if frame_sets:
                warnings.append(f"the backend was started again after {frame_sets:,} frame sets")
        else:
            backend = backend or TimedBackend(Backend(header.rig, header.config(), saved))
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
        result = (backend or TimedBackend(Backend(header.rig, header.config()))).result()
    except Exception as error:
        raise _BackendFailed(error, 0) from error
    return replace(result, warnings=(*result.warnings, *warnings))
