import pytest

from pairlock.transport.errors import PeerProtocolError
from pairlock.transport.features import PROTOCOL_2
from pairlock.transport.layouts import decode
from pairlock.transport.ledger import SessionLedger
from pairlock.transport.messages import Ack, Settled


@pytest.fixture
def ledger():
    """Five sent, of which four were transmitted and two used."""
    ledger = SessionLedger(0, b"", PROTOCOL_2)
    for index in range(5):
        ledger.send(Settled(index))
    for _ in range(4):
        ledger.next_to_transmit()
    ledger.take_ack(Ack(2))
    return ledger


def test_what_was_lost_on_the_way_is_sent_again(ledger):
    ledger.resume_after(3)
    assert [decode(data).index for data in iter(ledger.next_to_transmit, None)] == [3, 4]


@pytest.mark.parametrize("count", [1, 5])
def test_an_acknowledgement_can_neither_go_back_nor_run_ahead(ledger, count):
    with pytest.raises(PeerProtocolError, match=f"acknowledges message {count}"):
        ledger.take_ack(Ack(count))
    assert ledger.confirmed == 2


@pytest.mark.parametrize("count", [1, 6])
def test_a_session_resumes_only_within_what_is_still_held(ledger, count):
    with pytest.raises(PeerProtocolError, match=f"resume after message {count}"):
        ledger.resume_after(count)
