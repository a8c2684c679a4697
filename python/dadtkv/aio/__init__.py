"""The asyncio client, which has the calls of the blocking one. `asyncio.timeout` puts a limit on any wait."""

from asyncio import to_thread
from collections.abc import AsyncIterator, Iterable
from contextlib import asynccontextmanager
from typing import Unpack

from .. import blocking
from .._types import Options
from ._client import Client
from ._coordination import Election, Lock, Session
from ._interactive import Interactive
from ._opening import Opening
from ._streams import Stream, Watch

__all__ = ["Client", "Election", "Interactive", "Lock", "Opening", "Session", "Stream", "Watch", "connect", "temporary"]


def connect(endpoints: str | Iterable[str] | None = None, **options: Unpack[Options]) -> Client:
    """A client of the transaction managers at `endpoints`, such as `["127.0.0.1:10001"]`. It contacts nobody yet.

    One string may list several, with commas. The default is the variable `DADTKV_ENDPOINTS`. The options are `tls`,
    `first`, `timeout`, `attempt_timeout`, `idle_timeout`, `conflict_timeout`, `claims_from_start` and `discovery`.
    """
    return Client(endpoints, **options)


@asynccontextmanager
async def temporary(*, tms: int = 3, lms: int = 1, **options: Unpack[Options]) -> AsyncIterator[Client]:
    """Runs a throwaway cluster for the length of an `async with` block, as `dadtkv.temporary` does."""
    options["tls"] = None
    cluster = await to_thread(blocking.temporary, tms=tms, lms=lms)
    try:
        with connect(cluster.endpoints, **options) as client:
            yield client
    finally:
        await to_thread(cluster.close)
