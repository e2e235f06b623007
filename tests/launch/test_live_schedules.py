"""Some of the seeded schedules of a live run. `make live-schedules` runs 2,000."""

import pytest
from live_schedules import KINDS, LiveSchedule

from anylag.agent.live.iteration import LiveIteration

BATCH = 2 * len(KINDS)


@pytest.mark.slow
@pytest.mark.parametrize("first", range(0, 3 * BATCH, BATCH))
def test_each_schedule_ends_at_the_optimum_of_those_that_are_connected(first):
    for seed in range(first, first + BATCH):
        print(f"python tests/live_schedules.py --seed {seed}")
        LiveSchedule(seed).run().check()


@pytest.mark.slow
def test_the_schedules_catch_agents_that_keep_a_silent_neighbour(monkeypatch):
    LiveSchedule(6).run().check()
    monkeypatch.setattr(LiveIteration, "leave_out", lambda self, silent: None)
    monkeypatch.setattr(LiveSchedule, "patience", 0.1)
    with pytest.raises(AssertionError):
        LiveSchedule(6).run().check()
