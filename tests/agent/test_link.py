import numpy as np
import pytest

from anylag.agent.link import WINDOW, Link
from anylag.protocol.messages import Ack, LinkCheck, Value


def link(incarnation=0, ordered=False):
    return Link(run=0, epoch=0, incarnation=incarnation, ordered=ordered)


def send(sender, number, now=0.0):
    sender.offer(np.array([float(number)]), born=now)
    return sender.due(now)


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
    assert [receiver.accept(m, 0.0) for m in (second, first, second)] == [True, False, False]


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
    assert [m.vector[0] for m in exchange(sender, receiver, 1.0) if receiver.accept(m, 1.0)] == [
        1,
        2,
    ]


def test_a_restarted_end_of_an_ordered_link_finds_that_it_is_out_of_step():
    survivor, victim, restarted = (link(number, ordered=True) for number in (0, 0, 1))
    victim.accept(*send(survivor, 1), 0.0)
    survivor.accept(*send(victim, 1), 0.0)
    send(restarted, 1)
    for end in (victim, restarted):
        end.accept(survivor.ack(), 1.0)
    assert restarted.out_of_step and not victim.out_of_step
