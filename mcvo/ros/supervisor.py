"""The four nodes as child processes, for machines without `ros2 launch`."""

import ctypes
import json
import signal
import subprocess
import sys
import time
from collections.abc import Mapping, Sequence

from mcvo.ros import NAMESPACE, NODES
from mcvo.ros.main import BAD_INPUT

_POLL_S, _RESPAWN_S = 0.1, 1.0
_PR_SET_PDEATHSIG = 1


def node_command(name: str, parameters: Mapping[str, object], *ros_arguments: str) -> list[str]:
    """The command line of one node."""
    pairs = (
        ("-p", f"{key}:={json.dumps(value, ensure_ascii=False)}")
        for key, value in parameters.items()
    )
    options = [word for pair in pairs for word in pair]
    return [sys.executable, "-m", "mcvo.ros", name, "--ros-args", *options, *ros_arguments]


def supervise(
    parameters: Mapping[str, object], signals: Sequence[int], namespace: str = NAMESPACE
) -> bool:
    """Run the nodes, and respawn any that dies, until `signals` has one. True if all ended well."""
    processes = {name: _spawn(name, parameters, namespace) for name in NODES}
    try:
        while not signals:
            time.sleep(_POLL_S)
            for name, process in processes.items():
                if process.poll() == BAD_INPUT:
                    return False
                if process.returncode is not None and not signals:
                    ended = f"the {name} node ended with status {process.returncode}"
                    print(f"mcvo: warning: {ended}; starting it again", file=sys.stderr)
                    time.sleep(_RESPAWN_S)
                    processes[name] = _spawn(name, parameters, namespace)
    finally:
        for process in processes.values():
            process.send_signal(signal.SIGINT)
        statuses = [process.wait() for process in processes.values()]
    return all(status in (0, -signal.SIGINT) for status in statuses)


def _spawn(
    name: str, parameters: Mapping[str, object], namespace: str
) -> "subprocess.Popen[bytes]":
    command = node_command(name, parameters, "-r", f"__ns:={namespace}")
    process = subprocess.Popen(command, preexec_fn=_end_with_parent)
    print(f"mcvo: started {name} as process {process.pid}", file=sys.stderr, flush=True)
    return process


def _end_with_parent() -> None:
    """Should the supervisor be killed, the nodes save and end rather than linger."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGTERM)
