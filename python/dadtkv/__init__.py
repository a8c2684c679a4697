"""The client of DADTKV, a strictly serializable, replicated key-value store.

    with dadtkv.connect(["127.0.0.1:10001"]) as db:  # in tests: with dadtkv.temporary() as db
        db.put("stock", 12)
        db.run(lambda tx: tx.put("stock", tx.get_int("stock") - 1))

Keys are `str`. A value is an `int` or `bytes`, and a `str` is stored as UTF-8. `dadtkv.aio` has the asyncio client.
"""

from . import aio
from ._native import VERSION as __version__
from ._native import Transaction
from ._types import Options
from .blocking import Client, Election, Interactive, Lock, Session, Stream, Temporary, Watch, connect, temporary
from .errors import (
    AbortedError,
    ClosedError,
    ConditionFailedError,
    ConflictError,
    CursorLostError,
    DeniedError,
    Error,
    IdempotencyKeyReusedError,
    LockError,
    NoEffectError,
    OutOfBoundsError,
    RefusedError,
    SessionEndedError,
    SnapshotLostError,
    StoreFullError,
    UnavailableError,
    UnknownOutcomeError,
)
from .results import Change, Commit, Event, Item, Leader, Page, Value

__all__ = [
    "AbortedError",
    "Change",
    "Client",
    "ClosedError",
    "Commit",
    "ConditionFailedError",
    "ConflictError",
    "CursorLostError",
    "DeniedError",
    "Election",
    "Error",
    "Event",
    "IdempotencyKeyReusedError",
    "Interactive",
    "Item",
    "Leader",
    "Lock",
    "LockError",
    "NoEffectError",
    "Options",
    "OutOfBoundsError",
    "Page",
    "RefusedError",
    "Session",
    "SessionEndedError",
    "SnapshotLostError",
    "StoreFullError",
    "Stream",
    "Temporary",
    "Transaction",
    "UnavailableError",
    "UnknownOutcomeError",
    "Value",
    "Watch",
    "__version__",
    "aio",
    "connect",
    "temporary",
]
