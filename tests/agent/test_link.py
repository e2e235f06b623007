import dataclasses
from collections import deque
from types import SimpleNamespace

import numpy as np
import pytest

from anylag.agent.link import ORDERED_WINDOW, WINDOW, Link
from anylag.agent.neighbourhood import Neighbourhood
from anylag.protocol.messages import Ack, LinkCheck, Neighbour, Value


def link(incarnation=0, ordered=False):
    return Link(run=0, epoch=0, incarnation=incarnation, ordered=ordered)


def send(sender, number, now=0.0):
    sender.offer(np.array([float(number)]), born=now)
    return sender.due(now)


def numbers(receiver, messages, now=0.0):
    """Those that the messages deliver."""
    return [value.vector[0] for message in messages for value in receiver.accept(message, now)]


def exchange(sender, receiver, now):
    """One check and its answer. Returns what the sender then sends."""
    for message in sender.due(now):
        receiver.accept(message, now)
    for message in receiver.due(now):
        sender.accept(message, now)
    return sender.due(now)


def test_beside_a_silent_neighbour_only_the_window_and_rare_checks_go_out():
    sender = link()
    assert sum(len(send(sender, k)) for k in range(1000)) == WINDOW
    later = [message for tick in range(6000) for message in sender.due(tick / 100)]
    assert 0 < len(later) < 80 and {type(message) for message in later} == {LinkCheck}
    assert [message.vector[0] for message in exchange(sender, link(), 100.0)] == [999]


@pytest.mark.parametrize("lost", [False, True])
def test_on_a_slow_link_a_value_is_sent_again_only_if_it_was_lost_and_only_once(lost):
    sender, receiver = link(), link()
    value = send(sender, 1)
    checks = [message for tick in range(3000) for message in sender.due(tick / 100)]
    sent = []
    for message in checks if lost else value + checks:
        receiver.accept(message, 30.0)
        for answer in receiver.due(30.0):
            sender.accept(answer, 30.0)
            sent += sender.due(30.0)
    assert len(checks) > 5 and [message.vector[0] for message in sent] == [1] * lost


@pytest.mark.parametrize(("length", "copies"), [(1000, 4), (10_000, 0)])
def test_after_a_proven_loss_at_most_32_kb_are_resent_unasked(length, copies):
    sender = link()
    sender.offer(np.zeros(length), born=0.0)
    assert sender.due(0.0) and exchange(sender, link(), 1.0)
    later = [message for tick in range(100, 6000) for message in sender.due(tick / 100)]
    assert sum(isinstance(message, Value) for message in later) == copies


def test_the_newest_value_wins_over_late_and_repeated_ones():
    sender, receiver = link(), link()
    first, second = *send(sender, 1), *send(sender, 2)
    assert [numbers(receiver, [m]) for m in (second, first, second)] == [[2], [], []]


def test_a_confirmed_value_is_not_sent_again():
    sender, receiver = link(), link()
    receiver.accept(*send(sender, 1), 0.0)
    sender.accept(*receiver.due(0.05), 0.05)
    assert sender.due(100.0) == []


def test_a_restarted_agent_is_heard_and_gets_the_value_that_it_lost():
    survivor, victim = link(), link()
    for k in range(3):
        survivor.accept(*send(victim, k), 0.0)
        victim.accept(*send(survivor, 10 + k), 0.0)
    survivor.accept(victim.ack(), 0.0)
    assert survivor.accept(*send(restarted := link(incarnation=1), 0, 1.0), 1.0)
    assert [m.vector[0] for m in exchange(survivor, restarted, 1.0) if type(m) is Value] == [12]


def test_a_restarted_agent_with_nothing_to_send_ignores_what_it_sent_before():
    restarted = link(incarnation=1)
    for now, confirmed in enumerate([4, 0]):
        restarted.accept(Ack(0, 0, confirmed), now)
    assert restarted.due(2.0) == [] and restarted.wake_at == np.inf


def test_an_ordered_link_delivers_each_value_in_turn_after_a_loss():
    sender, receiver = link(ordered=True), link(ordered=True)
    send(sender, 1)
    assert not receiver.accept(*send(sender, 2), 0.0)
    assert numbers(receiver, exchange(sender, receiver, 1.0), 1.0) == [1, 2]


def test_a_restarted_end_of_an_ordered_link_finds_that_it_is_out_of_step():
    survivor, victim, restarted = (link(number, ordered=True) for number in (0, 0, 1))
    victim.accept(*send(survivor, 1), 0.0)
    survivor.accept(*send(victim, 1), 0.0)
    send(restarted, 1)
    for end in (victim, restarted):
        end.accept(survivor.ack(), 1.0)
    assert restarted.out_of_step and not victim.out_of_step


def test_an_ordered_link_delivers_parcels_in_turn_however_they_arrive():
    sender, receiver = link(ordered=True), link(ordered=True)
    for number in range(6):
        sender.post(np.array([number]))
    parcels = sender.due(0.0)
    delivered = [
        [parcel.content[0] for parcel in receiver.accept(parcels[at], 0.0)]
        for at in (2, 1, 2, 0, 0, 5, 3, 4)
    ]
    assert delivered == [[], [], [], [0, 1, 2], [], [], [3], [4, 5]]


def test_an_ordered_link_sends_and_keeps_no_more_than_its_window():
    sender, receiver = link(ordered=True), link(ordered=True)
    values = [value for k in range(100) for value in send(sender, k)]
    assert len(values) == ORDERED_WINDOW
    beyond = dataclasses.replace(values[0], sequence=ORDERED_WINDOW + 1)
    assert numbers(receiver, [beyond, *values[::-1]]) == list(range(ORDERED_WINDOW))


def test_an_ordered_link_resends_only_the_long_value_that_is_lost():
    sender, receiver = link(ordered=True), link(ordered=True)
    for number in (1, 2):
        sender.offer(np.full(10_000, number), born=0.0)
    assert not numbers(receiver, sender.due(0.0)[1:])
    (copy,) = exchange(sender, receiver, 1.0)
    assert numbers(receiver, [copy], 1.0) == [1, 2]


def test_after_a_proven_loss_a_short_value_rides_along_with_the_next():
    sender, receiver = link(ordered=True), link(ordered=True)
    send(sender, 1)
    assert numbers(receiver, exchange(sender, receiver, 1.0), 1.0) == [1]
    sender.accept(*receiver.due(1.0), 1.0)
    send(sender, 2, 1.0)
    assert numbers(receiver, send(sender, 3, 1.0), 1.0) == [2, 3]


@pytest.mark.parametrize("ordered", [False, True])
@pytest.mark.parametrize("delay", [1e-4, 0.01, 0.1])
@pytest.mark.parametrize(("length", "round_trips"), [(1, 1), (10_000, 2)])
def test_on_a_lossy_link_a_loss_costs_one_round_trip_or_two_for_a_long_value(
    ordered, delay, length, round_trips
):
    ends, on_the_way = (link(ordered=ordered), link(ordered=ordered)), deque()

    def seconds_to_arrive(start, lost):
        ends[0].offer(np.zeros(length), born=start)
        now, arrival = start, None
        while now < np.inf:
            while on_the_way and on_the_way[0][0] <= now:
                _, recipient, message = on_the_way.popleft()
                if recipient.accept(message, now):
                    arrival = now
            for end, recipient in (ends, ends[::-1]):
                on_the_way.extend((now + delay, recipient, message) for message in end.due(now))
            if lost and now == start:
                on_the_way.clear()
            now = min([end.wake_at for end in ends] + [at for at, *_ in on_the_way])
        return arrival - start

    seconds = [seconds_to_arrive(10.0 * k, lost=k in (0, 20)) for k in range(21)]
    assert seconds[1:20] == pytest.approx([delay] * 19)
    assert seconds[20] - delay < 1.15 * round_trips * 2 * delay + 0.0003


def test_values_that_come_before_their_plan_are_kept_in_order():
    sender, delivered = Link(0, 2, 0, ordered=True), []
    first, second, third = (value for k in (1, 2, 3) for value in send(sender, k))
    neighbourhood = Neighbourhood(run=0)
    for value in (third, first, second, first, dataclasses.replace(first, epoch=1)):
        neighbourhood.receive("a", value, None, 0.0)
    iteration = SimpleNamespace(
        epoch=2,
        plan=SimpleNamespace(neighbours=[Neighbour("a", "", "", 1.0)]),
        receive=lambda name, value, now: delivered.append(value.vector[0]),
    )
    neighbourhood.follow(iteration, 0.0)
    assert delivered == [1, 2, 3]
