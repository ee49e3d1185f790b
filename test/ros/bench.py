"""A test bench: mcvo's commands as processes, and a node that listens and calls."""

import os
import re
import signal
import subprocess
import sys
import time
from collections import defaultdict
from contextlib import contextmanager

from diagnostic_msgs.msg import DiagnosticArray
from rclpy.executors import SingleThreadedExecutor
from std_srvs.srv import Trigger

from mcvo.formats.ros_messages import rigid_motion, stamp_ns
from mcvo.geometry.trajectory import Trajectory
from mcvo.ros import NODES

TIMEOUT_S = 300
"""Seconds. Only a failing test waits this long, or one whose kernels have to be compiled."""
MCVO = [sys.executable, "-m", "mcvo"]


class Listener:
    """Records all messages on some topics, and the latest diagnostics of each node."""

    def __init__(self, node, executor=None, **topics):
        self.node = node
        self.messages = defaultdict(list)
        self.status = {}
        self.executor = executor or SingleThreadedExecutor(context=node.context)
        self.executor.add_node(node)
        node.create_subscription(DiagnosticArray, "/diagnostics", self._note, 100)
        for topic, kind in topics.items():
            self.listen(topic, kind)

    def listen(self, topic, kind, qos=1000):
        return self.node.create_subscription(
            kind, topic, lambda m: self.messages[topic].append(m), qos
        )

    def until(self, condition):
        deadline = time.monotonic() + TIMEOUT_S
        while True:
            outcome = condition()
            if outcome:
                return outcome
            assert time.monotonic() < deadline, {n: s.message for n, s in self.status.items()}
            self.executor.spin_once(timeout_sec=0.05)

    def wait_for_status(self, node, *phrases):
        """Wait for a report with these phrases, and return it."""
        self.until(
            lambda: node in self.status and all(p in self.status[node].message for p in phrases)
        )
        return self.status[node]

    def value(self, node, key):
        pairs = self.status[node].values if node in self.status else []
        return {pair.key: pair.value for pair in pairs}.get(key)

    def call(self, service):
        client = self.node.create_client(Trigger, service)
        self.until(client.service_is_ready)
        answer = client.call_async(Trigger.Request())
        self.until(answer.done)
        self.node.destroy_client(client)
        return answer.result()

    def run(self, *command, **options):
        """Listen while a command runs, and return its exit status."""
        with running(*command, **options) as process:
            self.until(lambda: process.poll() is not None)
        return process.returncode

    def last_stamp(self, topic):
        return stamp_ns(self.messages[topic][-1].header) if self.messages[topic] else None

    def trajectory(self, topic):
        poses = [message.pose.pose for message in self.messages[topic]]
        return Trajectory.of(
            [stamp_ns(message.header) for message in self.messages[topic]],
            [rigid_motion(pose.position, pose.orientation) for pose in poses],
        )

    def _note(self, message):
        self.status |= {status.name.rpartition("/")[2]: status for status in message.status}


@contextmanager
def running(*command, **options):
    """Run a process, and interrupt it at the end as Ctrl-C would."""
    process = subprocess.Popen(list(map(str, command)), **options)
    try:
        yield process
    finally:
        process.send_signal(signal.SIGINT)
        try:
            process.wait(TIMEOUT_S)
        finally:
            process.kill()


class Live:
    """`mcvo live`, with its log."""

    def __init__(self, process, log):
        self.process = process
        self.log = log

    def pid(self, node):
        return int(re.findall(rf"started {node} as process (\d+)", self.log.read_text())[-1])

    def kill(self, node, listener):
        """Kill a node, and wait until its successor has been started."""
        pid = self.pid(node)
        os.kill(pid, signal.SIGKILL)
        listener.until(lambda: self.pid(node) != pid)

    def wait_until_ready(self, listener):
        listener.status.clear()
        listener.until(lambda: all(listener.value(node, "ready") == "True" for node in NODES))


@contextmanager
def live(folder, *options):
    log = folder / "live.log"
    command = (*MCVO, "live", "--out", folder / "out", *options)
    with log.open("w") as file, running(*command, stderr=file) as process:
        yield Live(process, log)
    assert process.returncode == 0 and "Traceback" not in log.read_text(), log.read_text()
