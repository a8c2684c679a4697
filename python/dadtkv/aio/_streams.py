"""The iterators over scans, watches and elections. A wait that is cancelled loses no item."""

from collections.abc import AsyncIterator, Generator
from typing import Any, Self, TypeVar

from .. import _native
from .._base import BaseWatch
from ..errors import ClosedError
from ..results import Event
from ._mailbox import outcome

T = TypeVar("T")


class Stream(AsyncIterator[T]):
    """The items of a scan or an election. It ends with its block, or when nothing refers to it any more."""

    def __init__(self, feed: "_native.Feed[T]") -> None:
        self._feed = feed

    async def __anext__(self) -> T:
        while not (items := self._feed.pop()):
            if not await outcome(self._feed.fetch()):
                raise StopAsyncIteration
        return items[0]

    def close(self) -> None:
        """Ends the stream, also for a task that waits for its next item."""
        self._feed.close()

    async def __aenter__(self) -> Self:
        await outcome(self._feed.fetch())
        return self

    async def __aexit__(self, *_: object) -> None:
        self.close()


class Watch(BaseWatch, AsyncIterator[Event]):
    """The committed changes of a range, in order, from when the watch has been awaited or its block entered.

    The watch goes on at another transaction manager by itself. Every change arrives once, or the watch raises
    `CursorLostError`.
    """

    def __init__(self, feed: "_native.Feed[Event]", is_initial: bool) -> None:
        super().__init__(feed)
        self._is_initial = is_initial

    async def next(self) -> Event:
        """The next event."""
        if (event := await anext(self, None)) is None:
            raise ClosedError("the watch is closed")
        return event

    async def __anext__(self) -> Event:
        while (event := self._take()) is None:
            if not await outcome(self._feed.fetch()):
                raise StopAsyncIteration
        return event

    async def __aenter__(self) -> Self:
        if self.cursor is None:
            await outcome(self._feed.fetch())
            self._take_start(self._is_initial)
        return self

    async def __aexit__(self, *_: object) -> None:
        self.close()

    def __await__(self) -> Generator[Any, None, Self]:
        return self.__aenter__().__await__()
