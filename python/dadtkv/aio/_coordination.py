"""Sessions, locks and elections."""

from functools import partial
from typing import Self

from .. import _native
from .._base import BaseLock, BaseSession
from .._types import Seconds, Writable
from ..results import Leader
from ._interactive import Interactive
from ._mailbox import outcome
from ._opening import Opening
from ._streams import Stream


class Lock(BaseLock):
    """A lock that is held. It stays so until its block ends, `release` is called, or its session ends.

    No lock can stop a holder that freezes and then goes on. So `guard` the writes to this store, and give any other
    system the `token`.
    """

    async def guard_commit(self, transaction: Interactive) -> None:
        """Has `transaction` commit only while this lock is held."""
        await outcome(self._inner.guard_commit(transaction._inner))

    async def wait_lost(self) -> None:
        """Waits until the lock may be lost, or is released."""
        await outcome(self._inner.lost())

    async def release(self) -> None:
        """Releases the lock, if it is still held. After an error the release goes on in the background."""
        await outcome(self._release())

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.release()


class Session(BaseSession):
    """A key that this process keeps renewing, however busy Python is. Its keys and locks go when it ends.

    The session lasts until its block ends or `close` is called, or until the cluster expires it.
    """

    def lock(self, name: str, *, timeout: Seconds | None = None) -> Opening[Lock]:
        """Waits for the lock `name`, behind all who came earlier. A session that holds it waits for itself."""
        return Opening(self._inner.lock(name, timeout), partial(Lock, self._held))

    async def wait_in_doubt(self) -> None:
        """Waits until the session may have ended, which is before the cluster can expire it."""
        await outcome(self._inner.in_doubt())

    async def wait_ended(self) -> None:
        """Waits until the session is known to have ended for good."""
        await outcome(self._inner.ended())

    async def close(self) -> None:
        """Ends the session. If this fails, the session still expires."""
        await outcome(self._close())

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()


class Election:
    """Candidates lead one at a time, in the order in which they came."""

    def __init__(self, client: _native.Client, name: str) -> None:
        self._client = client
        self.name = name

    def campaign(self, session: Session, value: Writable, *, timeout: Seconds | None = None) -> Opening[Lock]:
        """Waits until `session` leads, and publishes `value`. Releasing the lock resigns."""
        return Opening(self._client.campaign(self.name, session._inner, value, timeout), partial(Lock, session._held))

    async def leader(self) -> Leader | None:
        """Who leads now. A leader that has died is named until its session has expired."""
        return await outcome(self._client.leader(self.name))

    def observe(self) -> Stream[Leader | None]:
        """The present leader, and then each change of that. `None` means that nobody leads. An error ends the stream."""
        return Stream(self._client.observe(self.name))
