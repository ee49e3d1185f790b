"""The four nodes as child processes, for machines without `ros2 launch`."""

import ctypes
import json
import signal
import subprocess
import sys
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from mcvo.formats.run_folder import folders_with_flight_log
from mcvo.ros import NAMESPACE, NODES
from mcvo.ros.main import BAD_INPUT, NOT_SAVED

Process = subprocess.Popen[bytes]
_POLL_S = 0.1
"""Seconds between checks for a node that has ended; short beside `_RESPAWN_S`."""
_RESPAWN_S = 1.0
"""Seconds before a node is restarted, so that one that keeps failing does not fill the CPU."""
STOP_LIMITS_S = dict.fromkeys(NODES, 60.0) | {"backend": 900.0}
"""Seconds from SIGINT to SIGKILL.

The backend smooths the whole flight, and may have to replay its log.
"""
_KILL_LIMIT_S = 10.0
"""Seconds to wait after SIGKILL, which a process that is blocked on a dead device outlasts."""
_PR_SET_PDEATHSIG = 1
"""The option of Linux's prctl that names the signal to get when the parent dies."""


def node_command(name: str, parameters: Mapping[str, object], *ros_arguments: str) -> list[str]:
    """Return the command line of one node."""
    pairs = (
        ("-p", f"{key}:={json.dumps(value, ensure_ascii=False)}")
        for key, value in parameters.items()
    )
    options = [word for pair in pairs for word in pair]
    return [sys.executable, "-m", "mcvo.ros", name, "--ros-args", *options, *ros_arguments]


def supervise(
    parameters: Mapping[str, object], signals: Sequence[int], namespace: str = NAMESPACE
) -> bool:
    """Run the nodes, and respawn any that dies, until `signals` has an entry.

    Return True if all ended well.
    """
    out = Path(str(parameters.get("out", "out/live"))).expanduser()
    earlier_logs = folders_with_flight_log(out)
    processes = {name: _spawn(name, parameters, namespace) for name in NODES}
    try:
        has_run_well = _keep_running(processes, parameters, signals, namespace)
    finally:
        has_stopped_well = stop(processes)
    unfinished = [folder for folder in folders_with_flight_log(out) if folder not in earlier_logs]
    for folder in unfinished:
        _log(f"{folder} lacks its last results; `mcvo recover {folder}` writes them")
    return has_run_well and has_stopped_well and not unfinished


def stop(processes: Mapping[str, Process], limits_s: Mapping[str, float] = STOP_LIMITS_S) -> bool:
    """Interrupt the nodes, and kill any that outlasts its limit. Return True if all ended well."""
    start = time.monotonic()
    for process in processes.values():
        process.send_signal(signal.SIGINT)
    for name in sorted(processes, key=limits_s.__getitem__):
        process = processes[name]
        try:
            process.wait(max(start + limits_s[name] - time.monotonic(), 0))
        except subprocess.TimeoutExpired:
            _log(f"the {name} node has not ended {limits_s[name]:g} s after SIGINT; killing it")
            process.kill()
            with suppress(subprocess.TimeoutExpired):
                process.wait(_KILL_LIMIT_S)
    return all(process.returncode in (0, -signal.SIGINT) for process in processes.values())


def _keep_running(
    processes: dict[str, Process],
    parameters: Mapping[str, object],
    signals: Sequence[int],
    namespace: str,
) -> bool:
    """Respawn nodes until a signal comes. Return False after bad input or an unsaved run.

    Bad input ends all nodes only at a node's first start: later, the vehicle may be in flight.
    """
    respawned = set[str]()
    is_saved = True
    while not signals:
        time.sleep(_POLL_S)
        for name, process in processes.items():
            status = process.poll()
            if status == BAD_INPUT and name not in respawned:
                return False
            if status is not None and not signals:
                is_saved = is_saved and status != NOT_SAVED
                _log(f"warning: the {name} node ended with status {status}; starting it again")
                time.sleep(_RESPAWN_S)
                processes[name] = _spawn(name, parameters, namespace)
                respawned.add(name)
    return is_saved


def _log(line: str) -> None:
    with suppress(OSError):  # The log may lie on a disk that is full.
        print(f"mcvo: {line}", file=sys.stderr, flush=True)


def _spawn(name: str, parameters: Mapping[str, object], namespace: str) -> Process:
    command = node_command(name, parameters, "-r", f"__ns:={namespace}")
    process = subprocess.Popen(command, preexec_fn=_end_with_parent)
    _log(f"started {name} as process {process.pid}")
    return process


def _end_with_parent() -> None:
    """Ask for SIGTERM when the supervisor dies, so that the node saves and ends."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGTERM)
