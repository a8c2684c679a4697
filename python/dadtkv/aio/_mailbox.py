"""Awaits native calls. Each event loop has one socket, on which it hears that some of its calls have ended."""

from asyncio import AbstractEventLoop, Future, get_running_loop
from contextvars import Context
from typing import TypeVar
from weakref import WeakValueDictionary

from .. import _native

T = TypeVar("T")


class Mailbox:
    def __init__(self, loop: AbstractEventLoop) -> None:
        self.loop = loop
        self.native = _native.Mailbox()
        self.waiting: dict[int, Future[None]] = {}
        self.last_number = 0
        self.will_flush = False
        # The loop would otherwise keep the context variables of the first caller.
        Context().run(loop.add_reader, self.native.fileno(), self.deliver)

    def flush(self) -> None:
        self.will_flush = False
        self.native.flush()

    def deliver(self) -> None:
        for number in self.native.collect():
            if (future := self.waiting.pop(number, None)) is not None and not future.done():
                future.set_result(None)


# Only its loop keeps a mailbox, until the loop is closed. A mailbox keeps its loop, so that no other gets the same id.
_mailboxes: WeakValueDictionary[int, Mailbox] = WeakValueDictionary()


async def outcome(call: "_native.Call[T]") -> T:
    """Runs `call`. Cancelling the wait cancels the call."""
    loop = get_running_loop()
    if (mailbox := _mailboxes.get(id(loop))) is None:
        mailbox = _mailboxes[id(loop)] = Mailbox(loop)
    number = mailbox.last_number = mailbox.last_number + 1
    if not mailbox.will_flush:
        loop.call_soon(mailbox.flush)
        mailbox.will_flush = True
    mailbox.native.post(call, number)
    future = mailbox.waiting[number] = Future(loop=loop)
    try:
        await future
    except BaseException:
        mailbox.waiting.pop(number, None)
        call.cancel()
        raise
    return call.result()
