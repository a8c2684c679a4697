"""Lets a call be awaited, or be the subject of `async with`."""

from collections.abc import Callable, Coroutine, Generator
from contextlib import AbstractAsyncContextManager
from types import TracebackType
from typing import Any, TypeVar

from .. import _native
from ._mailbox import outcome

N = TypeVar("N")
T = TypeVar("T", bound=AbstractAsyncContextManager[Any])


class Opening(Coroutine[Any, Any, T]):
    """A coroutine that gives a transaction, a session or a lock. In `async with`, the block also ends that."""

    def __init__(self, call: "_native.Call[N]", wrap: Callable[[N], T]) -> None:
        async def opened() -> T:
            return wrap(await outcome(call))

        self._coroutine = opened()

    def __await__(self) -> Generator[Any, None, T]:
        return self._coroutine.__await__()

    def send(self, value: Any, /) -> Any:
        return self._coroutine.send(value)

    def throw(self, *exception: Any) -> Any:
        return self._coroutine.throw(*exception)

    def close(self) -> None:
        self._coroutine.close()

    async def __aenter__(self) -> T:
        self._opened = await self._coroutine
        return self._opened

    async def __aexit__(
        self, kind: type[BaseException] | None, exception: BaseException | None, traceback: TracebackType | None
    ) -> None:
        await self._opened.__aexit__(kind, exception, traceback)
