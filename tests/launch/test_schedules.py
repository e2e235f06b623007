"""A few hundred of the seeded schedules of faults. `make schedules` runs 10,000."""

import pytest
from schedules import Schedule

from anylag.agent.neighbourhood import Neighbourhood

BATCH = 25


@pytest.mark.slow
@pytest.mark.parametrize("first", range(0, 300, BATCH))
def test_each_schedule_ends_by_itself_with_a_true_status(first):
    for seed in range(first, first + BATCH):
        print(f"python tests/schedules.py --seed {seed}")
        Schedule(seed).run().check()


def test_a_seed_replays_to_the_last_digit():
    stories = [], []
    for story in stories:
        Schedule(16, story.append).run().check()
    assert stories[0] == stories[1] and len(stories[0]) > 5


@pytest.mark.slow
def test_the_schedules_catch_agents_that_do_not_regroup(monkeypatch):
    monkeypatch.setattr("schedules.BUDGET", 30.0)  # the stuck run uses all of it
    Schedule(227, method="dgd").run().check()
    monkeypatch.setattr(Neighbourhood, "next_epoch", lambda self, alone: 0)
    with pytest.raises(AssertionError):
        Schedule(227, method="dgd").run().check()
