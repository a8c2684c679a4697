"""What can go wrong with a call.

Every error of the store is a `NoEffectError` or an `UnknownOutcomeError`. A wrong argument raises `TypeError`,
`ValueError` or `OverflowError`, and nothing is sent.
"""


class Error(Exception):
    """The base of the store's errors."""


class UnknownOutcomeError(Error):
    """The transaction may have taken effect, or may still.

    To learn the outcome, send it again under its idempotency key, or call `commit` again.
    """


class NoEffectError(Error):
    """The call has had no effect, and never will."""


class UnavailableError(NoEffectError):
    """No transaction manager could serve the call in time."""


class ConflictError(NoEffectError):
    """An interactive transaction has lost to another. It may well succeed if it is run again."""


class AbortedError(NoEffectError):
    """The transaction cannot run on what the store holds."""

    key: str | None = None
    """The key that is in the way, if there is one."""
    reads: list[int | bytes | None] | None = None
    """The values of the reads, if the transaction has asked for them with `reads_on_abort`."""
    replayed: bool = False
    """Whether this is the outcome of an earlier request under the same idempotency key."""


class ConditionFailedError(AbortedError):
    """A condition of the transaction does not hold."""

    condition: int | None = None
    """The place of the first such condition in a one-shot transaction, from 0."""


class OutOfBoundsError(AbortedError):
    """An add would pass its `min` or its `max`."""


class StoreFullError(AbortedError):
    """The store is past its limit, and takes only reads and deletes."""


class IdempotencyKeyReusedError(AbortedError):
    """The idempotency key belongs to a different request."""


class SessionEndedError(ConditionFailedError):
    """The session of a write or of a lock has ended."""


class LockError(NoEffectError):
    """The lock's key holds other data, or the waiter's place in the queue was deleted."""


class DeniedError(NoEffectError):
    """The client's certificate does not allow the call."""


class RefusedError(NoEffectError):
    """The call is past a limit, or the cluster will never run it for another cause."""


class ClosedError(NoEffectError):
    """The client or the transaction is closed, or the object belongs to the parent of a fork."""


class SnapshotLostError(NoEffectError):
    """A scan has lost its transaction manager, and its keys have changed since. Scan again."""


class CursorLostError(NoEffectError):
    """A watch cannot go on from its cursor. Begin one with `initial=True`."""
