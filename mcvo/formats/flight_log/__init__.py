"""flight.mcvolog: the backend's input, appended as a run goes, from which it can be recovered."""

from mcvo.formats.flight_log.reader import FlightLog, is_being_written
from mcvo.formats.flight_log.records import FILE_NAME, Header
from mcvo.formats.flight_log.writer import LogWriter, remove_log

__all__ = ["FILE_NAME", "FlightLog", "Header", "LogWriter", "is_being_written", "remove_log"]
