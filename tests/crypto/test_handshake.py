import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from noise.connection import NoiseConnection

from pairlock.crypto.cipher import MAX_PLAINTEXT_BYTES, Forged
from pairlock.crypto.frames import HEADER_BYTES, BadFrame, Frames, OversizeFrame
from pairlock.crypto.handshake import PROTOCOL_NAME, Initiator, respond
from pairlock.crypto.keys import Key

KEY, OTHER_KEY = Key(bytes(range(32))), Key(bytes(range(1, 33)))
PROLOGUE = b"prologue"
quick = settings(derandomize=True, deadline=None, max_examples=60, database=None)


def independent(role):
    noise = NoiseConnection.from_name(PROTOCOL_NAME)
    noise.set_psks(KEY.secret)
    noise.set_prologue(PROLOGUE)
    getattr(noise, f"set_as_{role}")()
    noise.start_handshake()
    return noise


def assert_they_understand_each_other(ciphers, noise):
    frames = Frames(ciphers)
    for text in (b"", b"first", bytes(MAX_PLAINTEXT_BYTES)):
        frame = frames.seal(text)
        assert int.from_bytes(noise.decrypt(frame[:HEADER_BYTES]), "big") == len(text)
        assert noise.decrypt(frame[HEADER_BYTES:]) == text
        frames.feed(noise.encrypt(len(text).to_bytes(4, "big")) + noise.encrypt(text))
        assert frames.open_next() == text


def both_ends():
    initiator = Initiator(KEY, PROLOGUE)
    answer, ciphers = respond([OTHER_KEY, KEY], PROLOGUE, initiator.message)
    return Frames(initiator.finish(answer)), Frames(ciphers)


def test_our_initiator_against_an_independent_responder():
    ours, theirs = Initiator(KEY, PROLOGUE), independent("responder")
    theirs.read_message(ours.message)
    assert_they_understand_each_other(ours.finish(bytes(theirs.write_message())), theirs)


def test_our_responder_against_an_independent_initiator():
    theirs = independent("initiator")
    answer, ciphers = respond([KEY], PROLOGUE, bytes(theirs.write_message()))
    theirs.read_message(answer)
    assert_they_understand_each_other(ciphers, theirs)


@pytest.mark.parametrize(("key", "prologue"), [(OTHER_KEY, PROLOGUE), (KEY, b"another")])
def test_another_key_or_prologue_is_refused(key, prologue):
    with pytest.raises(Forged):
        respond([KEY], PROLOGUE, Initiator(key, prologue).message)


def test_a_replayed_handshake_cannot_send_its_frames_again():
    initiator = Initiator(KEY, PROLOGUE)
    answer, _ = respond([KEY], PROLOGUE, initiator.message)
    recorded = Frames(initiator.finish(answer)).seal(b"hello")
    listener = Frames(respond([KEY], PROLOGUE, initiator.message)[1])
    listener.feed(recorded)
    with pytest.raises(BadFrame):
        listener.open_next()


@quick
@given(st.binary(max_size=60) | st.binary(min_size=48, max_size=48))
def test_junk_is_no_handshake(junk):
    with pytest.raises(Forged):
        respond([KEY], PROLOGUE, junk)
    with pytest.raises(Forged):
        Initiator(KEY, PROLOGUE).finish(junk)


@quick
@given(st.lists(st.binary(max_size=80), max_size=5), st.integers(1, 70))
def test_frames_survive_any_cutting(texts, piece):
    sender, receiver = both_ends()
    wire, opened = b"".join(map(sender.seal, texts)), []
    for start in range(0, len(wire), piece):
        receiver.feed(wire[start : start + piece])
        opened += iter(receiver.open_next, None)
    assert opened == texts


def test_every_flipped_bit_shows_without_further_data():
    for bit in range(8 * (HEADER_BYTES + 2 + 16)):
        sender, receiver = both_ends()
        frame = bytearray(sender.seal(b"hi"))
        frame[bit // 8] ^= 1 << bit % 8
        receiver.feed(frame)
        with pytest.raises(BadFrame, match="corrupted"):
            receiver.open_next()


@pytest.mark.parametrize("cause", ["replayed", "reordered", "reflected"])
def test_a_misplaced_frame_is_named(cause):
    sender, receiver = both_ends()
    first, _, third = (sender.seal(text) for text in (b"1", b"2", b"3"))
    receiver.feed(first + {"replayed": first, "reordered": third, "reflected": receiver.seal(b"own")}[cause])
    assert receiver.open_next() == b"1"
    with pytest.raises(BadFrame, match=cause):
        receiver.open_next()


def test_a_huge_length_is_refused_before_its_body():
    sender, receiver = both_ends()
    receiver.feed(sender.sending.seal((2**32 - 1).to_bytes(4, "big")))
    with pytest.raises(OversizeFrame, match="4294967295 bytes"):
        receiver.open_next()
