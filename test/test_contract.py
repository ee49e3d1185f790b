"""The odometry's contract of docs/odometry.md, under random mixes of the simulator's faults."""

from flights import flight, tracks
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from benchmarks.contract import Odometry, published
from mcvo.simulation.scenario import (
    Booms,
    ClockStep,
    Faults,
    Imu,
    Knock,
    Lorry,
    Outage,
    StaleFile,
)

TIMES = st.integers(10, 50).map(lambda tenths: tenths / 10)
SPANS = st.builds(Outage, start=TIMES, duration=st.sampled_from([0.3, 1.0, 3.5]))


def maybe(strategy, otherwise=None):
    """Draw from `strategy` in a third of the flights, and give `otherwise` in the rest."""

    def choose(drawn):
        die, value = drawn
        return value if die == 2 else otherwise

    return st.tuples(st.integers(0, 2), strategy).map(choose)


FAULTS = st.builds(
    Faults,
    blind=maybe(st.tuples(SPANS), ()),
    wild_stamps=maybe(st.sampled_from([(0.6,), (5.5,)]), ()),
    clock_step=maybe(st.builds(ClockStep, time=TIMES.map(lambda t: t + 0.05))),
    stamp_delay=maybe(st.just(0.01), 0.0),
)
IMUS = st.builds(
    Imu,
    outages=maybe(st.tuples(SPANS | st.just(Outage(duration=0.7))), ()),
    vibration=maybe(st.just(1.0), 0.0),
    gyro_range=maybe(st.just(0.6)),
)
FLIGHTS = st.fixed_dictionaries(
    {
        "seed": st.integers(0, 1000),
        "path": st.sampled_from(["lap", "eight", "hover"]),
        "rest": maybe(st.just(2.0), 0.0),
        "faults": FAULTS,
        "imu": IMUS,
        "stale": maybe(st.just(StaleFile())),
        "booms": maybe(st.just(Booms())),
        "knocks": maybe(st.tuples(st.builds(Knock, time=TIMES)), ()),
        "lorry": maybe(st.builds(Lorry, start=TIMES, duration=st.just(1.0))),
    }
)


@settings(max_examples=20, phases=[Phase.generate])
@given(FLIGHTS, maybe(SPANS), maybe(st.just(0.6), 0.0))
def test_the_contract_holds_on_both_topics(options, no_images, lag_s):
    flown = flight(8.0, **options)
    for estimates in published(flown, tracks(flown, points_per_camera=40), no_images, lag_s):
        assert not Odometry.of(flown, estimates).breaches()
