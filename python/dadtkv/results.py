"""What calls return. The native module fills in the fields in their order."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import TypeAlias

Value: TypeAlias = int | bytes
"""What a key holds."""


@dataclass(slots=True)
class Item:
    """A key's value, and what else the store knows of the key."""

    value: Value
    version: int
    """The version of the write that put the value there."""
    ttl: float | None
    """The seconds until the key expires, if it has a deadline."""
    session: str | None
    """The key of the session that this key goes with, if there is one."""


@dataclass(slots=True)
class Page:
    """Some keys of a range with their values, from one instant."""

    items: list[tuple[str, Value]]
    next: str | None
    """What `after` takes for the next page, which may be empty. It is `None` if the range has no more keys."""
    _unchanged: object = field(repr=False, compare=False)

    def __iter__(self) -> Iterator[tuple[str, Value]]:
        return iter(self.items)

    def __len__(self) -> int:
        return len(self.items)


@dataclass(slots=True)
class Commit:
    """The result of a one-shot transaction that has taken effect."""

    reads: list[Value | None]
    """The value of each read, from before the transaction's own writes. `None` is an absent key."""
    read_versions: list[int | None]
    """The version of each read."""
    version: int | None
    """The version of the transaction's writes, if it has any."""
    page: Page | None
    """The result of `read_page`."""
    deleted: int
    """How many keys `delete_range` has removed."""
    cursor: str | None
    """The result of `read_cursor`."""
    replayed: bool
    """Whether this is the outcome of an earlier request under the same idempotency key."""


@dataclass(slots=True)
class Change:
    """One change of one key."""

    key: str
    value: Value | None
    """What the key holds from now on. `None` is a deletion."""
    version: int


@dataclass(slots=True)
class Event:
    """What one transaction has changed in one partition, or some of the present keys."""

    changes: list[Change]
    cursor: str | None
    """What `after` takes to go on after this event. Of the events with present keys, only the last has one."""
    initial: bool
    """Whether the changes are keys that were present when the watch began."""
    expired: bool
    """Whether the changes are deletions of keys that have expired."""


@dataclass(slots=True)
class Leader:
    """Who leads an election."""

    value: Value
    """What the leader has campaigned with."""
    token: int
    """The leader's fencing token, which is greater than that of every earlier leader."""
