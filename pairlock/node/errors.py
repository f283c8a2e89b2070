"""The nurseries in a node are no business of the host's, so a lone exception comes out as itself."""

from collections.abc import Iterator
from contextlib import contextmanager


def lone(error: BaseException) -> BaseException:
    while isinstance(error, BaseExceptionGroup) and len(error.exceptions) == 1:
        error = error.exceptions[0]
    return error


@contextmanager
def ungrouped() -> Iterator[None]:
    try:
        yield
    except BaseExceptionGroup as group:
        error = lone(group)
        raise error from error.__cause__
