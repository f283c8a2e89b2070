import signal

import pytest

from pairlock.common.platform.signals import stop_signals


@pytest.mark.parametrize(("handler", "is_heeded"), [(signal.SIG_DFL, True), (signal.SIG_IGN, False)])
def test_a_closed_terminal_stops_the_node_unless_it_runs_under_nohup(handler, is_heeded):
    before = signal.signal(signal.SIGHUP, handler)
    try:
        assert stop_signals() == [signal.SIGINT, signal.SIGTERM, *[signal.SIGHUP] * is_heeded]
    finally:
        signal.signal(signal.SIGHUP, before)
