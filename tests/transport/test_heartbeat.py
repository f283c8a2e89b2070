import pytest
import trio

from pairlock.common.units import PS_PER_S
from pairlock.transport.heartbeat import Heartbeat
from pairlock.transport.messages import Pong

AHEAD_PS = 7 * PS_PER_S


async def test_counters_are_compared_midway_through_the_quickest_exchange(autojump_clock):
    heartbeat = Heartbeat(lambda at_s: round(at_s * PS_PER_S))
    for there_s, back_s in (0.9, 0.1), (0.05, 0.05), (0.1, 0.6):
        sent_s = trio.current_time()
        await trio.sleep(there_s + back_s)
        heartbeat.observe(Pong(sent_s, AHEAD_PS + round((sent_s + there_s) * PS_PER_S)))
    assert heartbeat.gross_offset() == pytest.approx((AHEAD_PS, PS_PER_S // 20), abs=10)
