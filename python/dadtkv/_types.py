"""The types of arguments."""

from datetime import timedelta
from os import PathLike
from typing import Protocol, TypeAlias, TypedDict

Writable: TypeAlias = int | str | bytes | bytearray | memoryview
"""What a key can be given. A `str` is stored as UTF-8, and an `int` has 64 bits with a sign."""

Seconds: TypeAlias = float | timedelta


class AnySession(Protocol):
    """A blocking or an asyncio session."""

    @property
    def key(self) -> str: ...


class Options(TypedDict, total=False):
    """How a client behaves."""

    tls: str | PathLike[str] | None
    """A client's certificate folder, as `control certs` makes it. The default is the variable `DADTKV_TLS`."""
    first: str | None
    """The endpoint to try first. By default, new clients take the endpoints in turn."""
    timeout: Seconds
    """How long a transaction is tried for in all. 10 s by default."""
    attempt_timeout: Seconds
    """How long one transaction manager may take before the next is tried. 2 s by default."""
    idle_timeout: Seconds
    """How long an interactive transaction keeps its claims after its last call. 15 s by default."""
    conflict_timeout: Seconds
    """How long `run` goes on trying after conflicts. 60 s by default."""
    claims_from_start: bool
    """Whether `run` claims its keys from its first attempt on, as `begin` does."""
    discovery: bool
    """Whether the client learns the other transaction managers from its endpoints. True by default."""
