"""A backend that is fed from a queue or a log, apart from the stages before it."""

import time
from dataclasses import replace

import numpy as np

from mcvo.backend.inputs import BackendInput
from mcvo.backend.stage import Backend
from mcvo.measurements import ImuSample
from mcvo.messages import MapUpdate
from mcvo.result import Result


class TimedBackend:
    """Feeds a `Backend`, and keeps each frame set's CPU times for the result."""

    def __init__(self, stage: Backend) -> None:
        self.stage = stage
        self._cpu_ms: dict[int, dict[str, float]] = {}

    def add(self, backend_input: BackendInput) -> list[MapUpdate]:
        """Add a frame set with its readings, and return the map updates."""
        start = time.process_time()
        for reading in backend_input.readings:
            if isinstance(reading, ImuSample):
                self.stage.add_imu(reading)
            else:
                self.stage.add_gnss(reading)
        updates = self.stage.add(backend_input.estimate, backend_input.keyframe)
        spent_ms = 1e3 * (time.process_time() - start)
        self._cpu_ms[backend_input.estimate.t_ns] = backend_input.cpu_ms | {"backend": spent_ms}
        return updates

    def result(self) -> Result:
        """Return `Backend.result`, with the CPU times."""
        result = self.stage.result()
        spent = [self._cpu_ms[t_ns] for t_ns in result.online.t_ns.tolist()]
        stages = spent[0] if spent else ()
        cpu_ms = {stage: np.array([ms.get(stage, 0.0) for ms in spent]) for stage in stages}
        return replace(result, cpu_ms=cpu_ms)
