import numpy as np

from anylag.agent.link import WINDOW, Link
from anylag.protocol.messages import Value


def link(incarnation=0, ordered=False):
    return Link(run=0, epoch=0, incarnation=incarnation, ordered=ordered)


def send(sender, number, now=0.0):
    sender.offer(np.array([float(number)]), born=now)
    return sender.due(now)


def test_beside_a_silent_neighbour_only_the_window_and_rare_resends_go_out():
    sender = link()
    assert sum(len(send(sender, k)) for k in range(1000)) == WINDOW
    resent = [message for tick in range(6000) for message in sender.due(tick / 100)]
    assert 0 < len(resent) < 80
    assert {message.vector[0] for message in resent} == {999}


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
    assert survivor.accept(*send(link(incarnation=1), 0, 1.0), 1.0)
    assert [m.vector[0] for m in survivor.due(1.0) if isinstance(m, Value)] == [12]


def test_an_ordered_link_delivers_each_value_in_turn_after_a_loss():
    sender, receiver = link(ordered=True), link(ordered=True)
    send(sender, 1)
    assert not receiver.accept(*send(sender, 2), 0.0)
    assert [m.vector[0] for m in sender.due(1.0) if receiver.accept(m, 1.0)] == [1, 2]
