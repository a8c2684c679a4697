"""Sessions, locks and elections. A wait with a `timeout` raises `TimeoutError` once that has passed."""

from typing import Self

from .. import _native
from .._base import BaseLock, BaseSession
from .._types import Seconds, Writable
from ..results import Leader
from ._interactive import Interactive
from ._streams import Stream


class Lock(BaseLock):
    """A lock that is held. It stays so until its block ends, `release` is called, or its session ends.

    No lock can stop a holder that freezes and then goes on. So `guard` the writes to this store, and give any other
    system the `token`.
    """

    def guard_commit(self, transaction: Interactive) -> None:
        """Has `transaction` commit only while this lock is held."""
        self._inner.guard_commit(transaction._inner).wait()

    def wait_lost(self, timeout: Seconds | None = None) -> None:
        """Waits until the lock may be lost, or is released."""
        self._inner.lost().wait(timeout)

    def release(self) -> None:
        """Releases the lock, if it is still held. After an error the release goes on in the background."""
        self._release().wait()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.release()


class Session(BaseSession):
    """A key that this process keeps renewing, however busy Python is. Its keys and locks go when it ends.

    The session lasts until its block ends or `close` is called, or until the cluster expires it.
    """

    def lock(self, name: str, *, timeout: Seconds | None = None) -> Lock:
        """Waits for the lock `name`, behind all who came earlier. A session that holds it waits for itself."""
        return Lock(self._held, self._inner.lock(name, timeout).wait())

    def wait_in_doubt(self, timeout: Seconds | None = None) -> None:
        """Waits until the session may have ended, which is before the cluster can expire it."""
        self._inner.in_doubt().wait(timeout)

    def wait_ended(self, timeout: Seconds | None = None) -> None:
        """Waits until the session is known to have ended for good."""
        self._inner.ended().wait(timeout)

    def close(self) -> None:
        """Ends the session. If this fails, the session still expires."""
        self._close().wait()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class Election:
    """Candidates lead one at a time, in the order in which they came."""

    def __init__(self, client: _native.Client, name: str) -> None:
        self._client = client
        self.name = name

    def campaign(self, session: Session, value: Writable, *, timeout: Seconds | None = None) -> Lock:
        """Waits until `session` leads, and publishes `value`. Releasing the lock resigns."""
        return Lock(session._held, self._client.campaign(self.name, session._inner, value, timeout).wait())

    def leader(self) -> Leader | None:
        """Who leads now. A leader that has died is named until its session has expired."""
        return self._client.leader(self.name).wait()

    def observe(self) -> Stream[Leader | None]:
        """The present leader, and then each change of that. `None` means that nobody leads. An error ends the stream."""
        return Stream(self._client.observe(self.name))
