"""Errors meant for the user. Each reads as a whole sentence and carries its exit status."""


class PairlockError(Exception):
    """A fault that the user can act on, as opposed to a bug."""

    exit_status = 2


class InputError(PairlockError, ValueError):
    """A bad file, option or argument. The message names the file, the place and the cause."""


class NoLockError(PairlockError):
    """The data ended, or time ran out, before a lock was confirmed."""

    exit_status = 3


class LinkError(PairlockError):
    """The peer could not be reached, authenticated or understood."""

    exit_status = 4
