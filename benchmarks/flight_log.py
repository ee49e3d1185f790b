"""What the flight log costs on the rendered lap: bytes, CPU time, and the time to recover.

python -m benchmarks.flight_log [SECONDS]
"""

import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.common import hardware
from mcvo.config import Config
from mcvo.formats.flight_log import FILE_NAME, FlightLog, Header, LogWriter
from mcvo.formats.flight_log.records import LogRecord
from mcvo.formats.flight_log.replay import replay_log
from mcvo.formats.run_folder import RunFolder
from mcvo.pipeline import Pipeline
from mcvo.simulation import Flight, Scenario
from mcvo.simulation.scenario import Gnss


def main(seconds: float) -> None:
    """Fly, log, replay, and print the figures for a minute of flight."""
    flight = Flight(Scenario(duration=seconds, gnss=Gnss(kind="fix")))
    header = Header.of(0, flight.rig, Config())
    records: list[LogRecord] = [header]
    pipeline = Pipeline(flight.rig)
    pipeline.on_backend_input = records.append
    for measurement in flight:
        pipeline.add(measurement)
    result = pipeline.finish()
    with TemporaryDirectory() as folder:
        RunFolder(Path(folder), Config()).write(result)
        results_bytes = sum(path.stat().st_size for path in Path(folder).iterdir())
        path = Path(folder, FILE_NAME)
        start = time.process_time()
        writer = LogWriter(lambda: path)
        for record in records:
            writer.add(record)
        writer.close()
        logged = time.process_time()
        replay_log(FlightLog(path), header)
        replayed = time.process_time()
        log_bytes = path.stat().st_size
    minutes = seconds / 60
    print(hardware())
    print(f"keyframes a second         {len(result.keyframes) / seconds:.1f}")
    print(f"log, MB a minute           {log_bytes / 1e6 / minutes:.1f}")
    print(f"results, MB a minute       {results_bytes / 1e6 / minutes:.1f}")
    print(f"logging, ms a frame set    {1e3 * (logged - start) / len(result.online):.2f}")
    print(f"replay, CPU s a minute     {(replayed - logged) / minutes:.1f}")


if __name__ == "__main__":
    main(float(sys.argv[1]) if len(sys.argv) > 1 else 25.0)
