"""The parts of the blocking and the asyncio classes that never wait."""

import os
from collections.abc import Callable, Iterable
from functools import partial
from typing import ClassVar, Literal, Self, Unpack

from . import _native
from ._native import Transaction
from ._types import Options
from .results import Event, Value


class Held:
    """The sessions and locks of one owner that have not been ended. The native module ends what nothing refers to."""

    _of_all_owners: ClassVar[set[object]] = set()

    def __init__(self) -> None:
        self._own: set[object] = set()

    def add(self, held: object) -> None:
        self._own.add(held)
        self._of_all_owners.add(held)

    def discard(self, held: object) -> None:
        self._own.discard(held)
        self._of_all_owners.discard(held)

    def clear(self) -> None:
        for held in list(self._own):
            self.discard(held)
            if isinstance(held, BaseSession):
                held._held.clear()


class BaseClient:
    endpoints: list[str]
    """The addresses of the transaction managers."""

    def __init__(self, endpoints: str | Iterable[str] | None = None, **options: Unpack[Options]) -> None:
        if endpoints is None and not (endpoints := os.environ.get("DADTKV_ENDPOINTS")):
            raise ValueError("give the endpoints of the transaction managers, or set DADTKV_ENDPOINTS")
        self.endpoints = endpoints.split(",") if isinstance(endpoints, str) else list(endpoints)
        options.setdefault("tls", os.environ.get("DADTKV_TLS") or None)
        self._options = options
        self._held = Held()
        self._inner = _native.Client(self.endpoints, **options)

    def close(self) -> None:
        """Refuses further calls. Open watches, sessions, locks and transactions last while something refers to them."""
        self._held.clear()
        self._inner.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __reduce__(self) -> tuple[Callable[[], "BaseClient"], tuple[()]]:
        return partial(type(self), self.endpoints, **self._options), ()

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {', '.join(self.endpoints)}>"


class BaseWatch:
    cursor: str | None = None
    """What `after` takes to go on after the events that were given. It is `None` while present keys come."""

    def __init__(self, feed: "_native.Feed[Event]") -> None:
        self._feed = feed

    def close(self) -> None:
        """Ends the watch, also for a thread or a task that waits for its next event."""
        self._feed.close()

    def _take_start(self, is_initial: bool) -> None:
        """Takes the event with which a watch of changes begins, which has only a cursor."""
        if not is_initial and self.cursor is None:
            for event in self._feed.pop():
                self.cursor = event.cursor

    def _take(self) -> Event | None:
        """The next event that has been fetched, past those that only move the cursor."""
        while events := self._feed.pop():
            self.cursor = events[0].cursor
            if events[0].changes or events[0].initial:
                return events[0]
        return None


class BaseSession:
    def __init__(self, holder: Held, native: _native.Session) -> None:
        self._inner = native
        self._holder = holder
        self._held = Held()
        holder.add(self)

    def _close(self) -> "_native.Call[None]":
        self._holder.discard(self)
        self._held.clear()
        return self._inner.close()

    @property
    def key(self) -> str:
        """The session's key, which is present until the session ends. Deleting it ends the session."""
        return self._inner.key()

    @property
    def state(self) -> Literal["live", "in doubt", "ended"]:
        """What is known of the session now. One that is in doubt may have ended, or may turn out to be live."""
        return self._inner.state()


class BaseLock:
    def __init__(self, holder: Held, native: _native.Lock) -> None:
        self._inner = native
        self._holder = holder
        holder.add(self)

    def _release(self) -> "_native.Call[None]":
        self._holder.discard(self)
        return self._inner.release()

    @property
    def name(self) -> str:
        """The lock's key."""
        return self._inner.name

    @property
    def token(self) -> int:
        """The fencing token, which is greater than that of every earlier holder."""
        return self._inner.token

    def guard(self, transaction: Transaction) -> Transaction:
        """A copy of `transaction` that commits only while this lock is held."""
        return self._inner.guard(transaction)


def as_int(key: str, value: Value | None, default: int) -> int:
    if isinstance(value, bytes):
        raise TypeError(f"{key!r} holds bytes, not an integer")
    return default if value is None else value


def as_text(key: str, value: Value | None) -> str | None:
    if isinstance(value, int):
        raise TypeError(f"{key!r} holds an integer, not text")
    return None if value is None else value.decode()


def number_of(function: object) -> int:
    """A number for the code of `function`, which all its closures share."""
    while isinstance(function, partial):
        function = function.func
    return id(getattr(function, "__code__", type(function)))
