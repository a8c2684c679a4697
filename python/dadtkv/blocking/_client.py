"""The blocking client."""

from collections.abc import Callable
from inspect import iscoroutine
from typing import TypeVar

from .. import _native
from .._base import BaseClient, number_of
from .._native import Transaction
from .._types import AnySession, Seconds, Writable
from ..results import Commit, Item, Page
from ._coordination import Election, Lock, Session
from ._interactive import Interactive
from ._reader import Reader
from ._streams import Watch

T = TypeVar("T")


class Client(BaseClient, Reader):
    """A handle on a cluster, which any number of threads may share. It connects when it first needs to.

    Each call is a strictly serializable transaction, which goes to another transaction manager if one fails, and takes
    effect once. A write that is interrupted may still take effect. The client works after a fork, and can be pickled.
    """

    _inner: _native.Client

    def get_item(self, key: str) -> Item | None:
        """What `key` holds, with its version and its lifetime, or `None` if it is absent."""
        return self._inner.get_item(key).wait()

    def page(
        self,
        prefix: str | None = None,
        *,
        start: str | None = None,
        end: str | None = None,
        after: str | None = None,
        limit: int = 100,
        reverse: bool = False,
    ) -> Page:
        """At most `limit` keys of a range with their values, in one call. Large values make a page shorter."""
        read = Transaction().read_page(prefix, start=start, end=end, after=after, limit=limit, reverse=reverse)
        return self._inner.page(read).wait()

    def put(
        self,
        key: str,
        value: Writable,
        *,
        ttl: Seconds | None = None,
        session: AnySession | None = None,
        idempotency_key: str | None = None,
    ) -> int:
        """Gives `key` a value, which expires after `ttl` or goes when `session` ends. Returns the write's version."""
        write = Transaction().put(key, value, ttl=ttl, session=session).idempotent(idempotency_key)
        return self._inner.write(write).wait()

    def add(
        self,
        key: str,
        amount: int = 1,
        *,
        min: int | None = None,
        max: int | None = None,
        ttl: Seconds | None = None,
        idempotency_key: str | None = None,
    ) -> int:
        """Adds to the integer at `key`, or to 0, and returns the sum. One past a bound raises `OutOfBoundsError`."""
        add = Transaction().add(key, amount, min=min, max=max, ttl=ttl).idempotent(idempotency_key)
        return self._inner.sum(add).wait()

    def delete(self, key: str, *, idempotency_key: str | None = None) -> None:
        """Makes `key` absent. It need not be present."""
        self._inner.write(Transaction().delete(key).idempotent(idempotency_key)).wait()

    def delete_range(
        self,
        prefix: str | None = None,
        *,
        start: str | None = None,
        end: str | None = None,
        idempotency_key: str | None = None,
    ) -> int:
        """Deletes every key of a range at one instant, and returns how many there were."""
        delete = Transaction().delete_range(prefix, start=start, end=end).idempotent(idempotency_key)
        return self.transact(delete).deleted

    def transact(self, transaction: Transaction) -> Commit:
        """Runs a one-shot transaction. An abort raises `AbortedError`."""
        return self._inner.transact(transaction).wait()

    def begin(self) -> Interactive:
        """Begins an interactive transaction. That fixes its age, and contacts nobody."""
        return Interactive(self._inner.begin().wait())

    def run(self, body: Callable[[Interactive], T]) -> T:
        """Calls `body` with a transaction, commits that, and returns what `body` has returned.

        After a conflict `body` is called again, so whatever it does outside the transaction may happen several times.
        If it raises an exception or calls `abort`, nothing is committed. A commit whose outcome is unknown is never
        run again, and raises `UnknownOutcomeError`.
        """
        run = self._inner.run(number_of(body))
        attempt = run.step(False).wait()
        try:
            while attempt is not None:
                try:
                    result = body(Interactive(attempt))
                    if iscoroutine(result):
                        result.close()
                        raise TypeError("an async function needs the client of dadtkv.aio")
                except Exception:
                    if (attempt := run.step(True).wait()) is None:
                        raise
                else:
                    attempt = run.step(False).wait()
        finally:
            if attempt is not None:
                attempt.abandon()
        return result

    def watch(
        self,
        prefix: str | None = None,
        *,
        key: str | None = None,
        start: str | None = None,
        end: str | None = None,
        after: str | None = None,
        initial: bool = False,
    ) -> Watch:
        """Follows the changes of a range or of one `key`, from now on or `after` a cursor.

        With `initial`, the present keys come first. Those and the changes miss nothing and repeat nothing.
        """
        return Watch(self._inner.watch((prefix, start, end), key, after, initial), initial)

    def session(self, ttl: Seconds = 10) -> Session:
        """Starts a session, which ends if this process fails to renew it for `ttl`."""
        return Session(self._held, self._inner.session(ttl).wait())

    def lock(self, name: str, *, ttl: Seconds = 10, timeout: Seconds | None = None) -> Lock:
        """Waits for the lock `name`, in a session of its own that has this `ttl`.

        If others are still ahead after `timeout`, this raises `TimeoutError`. With 0 it takes only a free lock.
        """
        return Lock(self._held, self._inner.lock(name, ttl, timeout).wait())

    def election(self, name: str) -> Election:
        """The election under the key `name`."""
        return Election(self._inner, name)
