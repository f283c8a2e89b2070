"""The signals that ask a program to stop."""

import signal


def stop_signals() -> list[signal.Signals]:
    """Ctrl-C, a service manager's request, Windows's Ctrl-Break, and a closed terminal unless under nohup."""
    others = [getattr(signal, name) for name in ("SIGBREAK", "SIGHUP") if hasattr(signal, name)]
    heeded = [number for number in others if signal.getsignal(number) is not signal.SIG_IGN]
    return [signal.SIGINT, signal.SIGTERM, *heeded]


def die_of(number: int) -> None:
    """End this process at once, as the signal would have if it had not been caught."""
    signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)
