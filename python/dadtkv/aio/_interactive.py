"""Interactive transactions."""

from asyncio import Lock
from typing import Self

from .. import _native
from .._types import AnySession, Seconds, Writable
from ._mailbox import outcome
from ._reader import Reader


class Interactive(Reader):
    """A transaction that reads, decides and writes, over several calls. Its reads show its own writes.

    In a conflict the older transaction wins, and a call of the younger raises `ConflictError`. As a context manager,
    the transaction commits at the end of the block, unless the block raises an exception or calls `abort`.
    """

    _inner: _native.Interactive

    def __init__(self, native: _native.Interactive) -> None:
        self._inner = native
        self._is_aborted = False
        self._adding = Lock()

    async def put(
        self, key: str, value: Writable, *, ttl: Seconds | None = None, session: AnySession | None = None
    ) -> None:
        """Gives `key` a value as of the commit, which expires after `ttl` or goes when `session` ends."""
        await outcome(self._inner.put(key, value, ttl, session))

    async def add(self, key: str, amount: int = 1) -> int:
        """Reads the integer at `key`, or 0, and puts and returns the sum. As any `put`, it makes the key permanent."""
        async with self._adding:
            await self.put(key, total := await self.get_int(key) + amount)
        return total

    async def delete(self, key: str) -> None:
        """Makes `key` absent as of the commit."""
        await outcome(self._inner.delete(key))

    async def delete_range(
        self, prefix: str | None = None, *, start: str | None = None, end: str | None = None
    ) -> None:
        """Makes every key of a range absent as of the commit."""
        await outcome(self._inner.delete_range((prefix, start, end)))

    async def commit(self) -> None:
        """Commits. After an `UnknownOutcomeError`, call this again to learn the outcome. It takes effect once."""
        await outcome(self._inner.commit())

    async def abort(self) -> None:
        """Ends the transaction with no effect. It does nothing once the commit was sent."""
        self._is_aborted = True
        await outcome(self._inner.abort())

    async def restart(self) -> Self:
        """Aborts, and begins an empty transaction of the same age, which in time is the oldest and cannot lose."""
        self._is_aborted = True
        return type(self)(await outcome(self._inner.restart()))

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, kind: type[BaseException] | None, *_: object) -> None:
        try:
            if kind is None and not self._is_aborted:
                await self.commit()
            elif kind is not None and issubclass(kind, Exception):
                await self.abort()
        finally:
            self._inner.abandon()
