"""The MAVLink clock, while the system's clock steps and for stamps on other clocks."""

import pytest

from mcvo.autopilot.clock import MonotonicClock

MS = 10**6
HOUR = 3600_000 * MS


class Machine:
    def __init__(self):
        self.monotonic_ns = 60_000 * MS
        self.system_lead_ns = 1000 * HOUR
        self.clock = MonotonicClock(lambda: self.monotonic_ns, self.system_ns)

    def system_ns(self):
        return self.monotonic_ns + self.system_lead_ns

    def age_ms(self, stamp_ns):
        t_ns = self.clock.convert_stamp(stamp_ns)
        return None if t_ns is None else (self.clock.now_ns() - t_ns) // MS


def test_a_step_ahead_of_the_system_clock_moves_no_stamp():
    machine = Machine()
    assert machine.age_ms(machine.system_ns() - 30 * MS) == 30
    machine.monotonic_ns += 25 * MS
    under_way_ns = machine.system_ns() - 30 * MS
    machine.system_lead_ns += HOUR
    assert 0 <= machine.age_ms(under_way_ns) <= 30
    machine.monotonic_ns += 25 * MS
    assert machine.age_ms(machine.system_ns() - 30 * MS) == 30
    assert machine.clock.now_ns() == machine.system_ns() - HOUR


def test_a_step_back_does_not_block_the_poses_of_the_new_run():
    machine = Machine()
    machine.age_ms(machine.system_ns())
    machine.system_lead_ns -= HOUR
    machine.clock.begin_run()
    assert machine.age_ms(machine.system_ns() - 30 * MS) == 30


@pytest.mark.parametrize("lead_ns", [-999 * HOUR, 200 * MS, HOUR])
def test_stamps_on_another_clock_are_aligned_by_the_smallest_latency(lead_ns):
    machine = Machine()
    ages = []
    for latency_ms in (20, 5, 45, 900):
        machine.monotonic_ns += 100 * MS
        ages.append(machine.age_ms(machine.system_ns() + lead_ns - latency_ms * MS))
    assert ages == [0, 0, 40, None]


def test_consistently_late_poses_are_rejected_as_too_old():
    machine = Machine()
    for _ in range(50):
        machine.monotonic_ns += 100 * MS
        assert machine.age_ms(machine.system_ns() - 2000 * MS) is None
