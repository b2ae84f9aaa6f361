import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec import msgpack

from testbed.files.packing import pack
from testbed.messages.codec import Decoder, UnusableMessage
from testbed.messages.types import ChannelReport, Message, ToController

decode = Decoder(ToController)
REPORT = ChannelReport(
    run="r",
    slot=3,
    serial=7,
    gains=np.arange(4.0),
    response=np.array([1j, 2], np.complex64),
    events={"late": 1},
)


def test_a_report_survives_the_wire():
    back = decode([pack(REPORT)])
    assert (back.run, back.slot, back.serial, back.events) == ("r", 3, 7, {"late": 1})
    assert back.gains.tolist() == [0, 1, 2, 3]
    assert back.response.dtype == np.complex64 and back.response.tolist() == [1j, 2]


def test_the_wire_format_is_as_documented():
    gains = msgpack.Ext(1, bytes([5, 1, 2, 0, 0, 0]) + np.array([0.5, 2.0], "<f8").tobytes())
    raw = msgpack.encode(
        {"type": "ChannelReport", "version": 1, "run": "r", "slot": 0, "serial": 0, "gains": gains}
    )
    assert decode([raw]).gains.tolist() == [0.5, 2.0]


@pytest.mark.parametrize(
    ("frames", "reason"),
    [
        ([b"\x80\x04\x95 a pickle"], "malformed"),
        ([pack(REPORT), b"extra"], "malformed"),
        ([msgpack.encode({"type": "ChannelReport", "gains": [1.0]})], "malformed"),
        (
            [msgpack.encode({"type": "ChannelReport", "gains": msgpack.Ext(1, b"\x05\x01\xff\xff\xff\xff")})],
            "malformed",
        ),
        ([msgpack.encode({"type": "Sent", "energy_j": float("nan")})], "malformed"),
        ([msgpack.encode({"type": "Ack", "version": 2})], "other-version"),
        ([bytes(5 << 20)], "oversized"),
    ],
)
def test_what_is_unusable_says_why(frames, reason):
    with pytest.raises(UnusableMessage, match=reason):
        decode(frames)


@settings(derandomize=True, deadline=None, max_examples=1000)
@given(st.lists(st.tuples(st.integers(0, 999), st.integers(0, 255)), max_size=4), st.integers(0, 999))
def test_a_damaged_message_decodes_or_is_dropped(changes, length):
    data = bytearray(pack(REPORT))
    for place, value in changes:
        data[place % len(data)] = value
    try:
        assert isinstance(decode([bytes(data[:length])]), Message)
    except UnusableMessage as reason:
        assert str(reason) in ("malformed", "other-version")
