"""flight.mcvolog: the backend's input, appended as a run goes, from which it can be recovered.

Each frame set is a record with a checksum. Damage costs the records that it hits, and everything if
it hits the first, which has the rig. A respawned backend appends to the same log. Resection keeps
its last 300 frame sets for it, but the IMU and GNSS readings of the time between are lost. Saving
then replays the whole log, so `mcvo live` allows the backend 15 minutes after Ctrl-C, and the
launch file 5. The log outlasts the kill that follows.

On a full disk, up to 64 MB wait in memory. The log also pauses while less than half its size is
free, which leaves room for the results.
"""

from mcvo.formats.flight_log.reader import FlightLog, is_being_written
from mcvo.formats.flight_log.records import FILE_NAME, Header
from mcvo.formats.flight_log.writer import LogWriter, remove_log

__all__ = ["FILE_NAME", "FlightLog", "Header", "LogWriter", "is_being_written", "remove_log"]
