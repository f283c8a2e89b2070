"""A host and a port, as people write them."""

import re
from typing import Self

import attrs

from pairlock.common.errors import InputError

_ADDRESS = re.compile(r"(?:(?:\[(?P<ipv6>[\w:.%-]+)\]|(?P<host>[\w.-]{1,253})):)?(?P<port>\d{1,5})", re.ASCII)


@attrs.frozen
class Address:
    host: str
    port: int

    @classmethod
    def parse(cls, text: str) -> Self:
        """Read "host:port". A port alone means loopback."""
        match = _ADDRESS.fullmatch(text.strip())
        if not match or not 0 < int(match["port"]) < 2**16:
            raise InputError(
                f'{text[:60]!r} is not a host and a port from 1 to 65535; write it like "192.0.2.7:7447" '
                'or "[::1]:7447"'
            )
        host = match["ipv6"] or match["host"] or "127.0.0.1"
        try:
            host.encode("idna")
        except UnicodeError:
            raise InputError(f"{host[:60]!r} is not a host name") from None
        return cls(host, int(match["port"]))

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"
