"""Heavy jobs, which the host runs wherever it likes."""

from collections.abc import Callable


def never() -> bool:
    return False


class Work:
    """Call `run` once, in any thread, then poll the synchronizer again. Feeding may go on meanwhile."""

    def __init__(self, job: Callable[[Callable[[], bool]], object]) -> None:
        self._job = job
        self._started = False
        self._cancelled = False
        self._ended = False

    def run(self, give_up: Callable[[], bool] = never) -> None:
        """`give_up` is asked now and then, as another way to cancel."""
        if self._started:
            raise RuntimeError("this Work has been run already")
        self._started = True
        try:
            if not self._cancelled:
                self._job(lambda: self._cancelled or give_up())
        finally:
            self._ended = True
            self._job = lambda _: None  # A host that keeps the Work must not keep its clicks too.

    def cancel(self) -> None:
        """Make `run` return soon. Safe from any thread."""
        self._cancelled = True

    @property
    def finished(self) -> bool:
        return self._ended or (self._cancelled and not self._started)
