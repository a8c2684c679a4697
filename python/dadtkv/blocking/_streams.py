"""The iterators over scans, watches and elections."""

from collections.abc import Iterator
from datetime import timedelta
from time import monotonic
from typing import Self, TypeVar

from .. import _native
from .._base import BaseWatch
from .._types import Seconds
from ..errors import ClosedError
from ..results import Event

T = TypeVar("T")


class Stream(Iterator[T]):
    """The items of a scan or an election. It ends with its block, or when nothing refers to it any more."""

    def __init__(self, feed: "_native.Feed[T]") -> None:
        self._feed = feed
        feed.fetch().wait()

    def __next__(self) -> T:
        while not (items := self._feed.pop()):
            if not self._feed.fetch().wait():
                raise StopIteration
        return items[0]

    def close(self) -> None:
        """Ends the stream, also for a thread that waits for its next item."""
        self._feed.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class Watch(BaseWatch, Iterator[Event]):
    """The committed changes of a range, in order, from when `watch` has returned.

    The watch goes on at another transaction manager by itself. Every change arrives once, or the watch raises
    `CursorLostError`.
    """

    def __init__(self, feed: "_native.Feed[Event]", is_initial: bool) -> None:
        super().__init__(feed)
        feed.fetch().wait()
        self._take_start(is_initial)

    def next(self, timeout: Seconds | None = None) -> Event:
        """The next event. If none comes within `timeout`, this raises `TimeoutError`, and the watch goes on."""
        seconds = timeout.total_seconds() if isinstance(timeout, timedelta) else timeout
        deadline = None if seconds is None else monotonic() + seconds
        while (event := self._take()) is None:
            if not self._feed.fetch().wait(None if deadline is None else max(deadline - monotonic(), 0)):
                raise ClosedError("the watch is closed")
        return event

    def __next__(self) -> Event:
        while (event := self._take()) is None:
            if not self._feed.fetch().wait():
                raise StopIteration
        return event

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
