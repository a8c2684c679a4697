"""An order service: stock that never goes negative, payments that are never doubled, and a worker that a watch wakes.

    stock/ITEM               how many are left
    balance/CUSTOMER         a customer's money
    revenue                  the shop's money
    placed/CUSTOMER/REQUEST  the number of the order that a request has made
    last/CUSTOMER            the number of a customer's latest order
    order/CUSTOMER/NUMBER    an order, as JSON
    paid/CUSTOMER/NUMBER     present once the order is paid
    queue/CUSTOMER/NUMBER    present from the payment until the order is shipped
    shipped/ITEM             how many have been shipped

`python orders.py` runs it on a throwaway cluster, or on that of DADTKV_ENDPOINTS.
"""

import asyncio
import json
import os
import time
from collections.abc import Awaitable, Callable
from dataclasses import asdict, dataclass
from typing import TypeVar

import dadtkv
from dadtkv import Transaction, aio

T = TypeVar("T")
PAGE_ORDERS = 20
LONGEST_OUTAGE_SECONDS = 300


class OutOfStock(Exception):
    pass


class TooLittleMoney(Exception):
    pass


@dataclass(frozen=True)
class Order:
    customer: str
    number: int
    item: str
    count: int
    price: int

    @staticmethod
    def parse(value: dadtkv.Value | None) -> "Order":
        assert isinstance(value, bytes)
        return Order(**json.loads(value))


def name_of(customer: str, number: int) -> str:
    """The zeros make the order of the keys that of the numbers."""
    return f"{customer}/{number:010}"


async def settled(call: Callable[[], Awaitable[T]]) -> T:
    """Repeats `call`, which must be safe to repeat, until it has an outcome or the outage has lasted too long."""
    deadline = time.monotonic() + LONGEST_OUTAGE_SECONDS
    while True:
        try:
            return await call()
        except (dadtkv.UnknownOutcomeError, dadtkv.UnavailableError) as error:
            if time.monotonic() > deadline:
                raise dadtkv.UnknownOutcomeError("no attempt has had an outcome") from error
            await asyncio.sleep(0.05)


class Shop:
    def __init__(self, db: aio.Client) -> None:
        self.db = db

    async def place(self, request: str, customer: str, item: str, count: int, price: int) -> Order:
        """Makes an order, once for each `request`. It decides on what it reads, so it is an interactive transaction."""

        async def body(tx: aio.Interactive) -> Order:
            if number := await tx.get_int(f"placed/{customer}/{request}"):
                return Order.parse(await tx.get(f"order/{name_of(customer, number)}"))
            if (stock := await tx.get_int(f"stock/{item}")) < count:
                raise OutOfStock(f"only {stock} of {item} are left")
            order = Order(customer, await tx.get_int(f"last/{customer}") + 1, item, count, price)
            await tx.put(f"stock/{item}", stock - count)
            await tx.put(f"last/{customer}", order.number)
            await tx.put(f"placed/{customer}/{request}", order.number)
            await tx.put(f"order/{name_of(customer, order.number)}", json.dumps(asdict(order)))
            return order

        return await settled(lambda: self.db.run(body))

    async def pay(self, request: str, order: Order) -> bool:
        """Pays for an order, and returns whether `request` is the one that has paid.

        The condition lets one request pay. The idempotency key gives each repeat of a request its first answer.
        """
        name = name_of(order.customer, order.number)
        payment = (
            Transaction()
            .require_absent(f"paid/{name}")
            .add(f"balance/{order.customer}", -order.price, min=0)
            .add("revenue", order.price)
            .put(f"paid/{name}", request)
            .put(f"queue/{name}", json.dumps(asdict(order)))
            .idempotent(f"pay/{name}/{request}")
        )
        try:
            await settled(lambda: self.db.transact(payment))
        except dadtkv.ConditionFailedError:
            return False
        except dadtkv.OutOfBoundsError as error:
            raise TooLittleMoney(f"{order.customer} has less than {order.price}") from error
        return True

    async def newest(self, customer: str, after: str | None = None) -> tuple[list[Order], str | None]:
        """A page of a customer's orders, newest first, and the `after` of the next page."""
        page = await self.db.page(f"order/{customer}/", reverse=True, limit=PAGE_ORDERS, after=after)
        return [Order.parse(value) for _, value in page], page.next

    async def ship_forever(self) -> None:
        """Ships each order once it is paid, and those that are waiting already. Any number of workers may run."""
        while True:
            try:
                async with self.db.watch("queue/", initial=True) as watch:
                    async for event in watch:
                        await asyncio.gather(*(self.ship(change) for change in event.changes if change.value))
            except (dadtkv.CursorLostError, dadtkv.SnapshotLostError, dadtkv.UnavailableError):
                await asyncio.sleep(0.05)

    async def ship(self, queued: dadtkv.Change) -> None:
        order = Order.parse(queued.value)
        shipment = (
            Transaction().require_present(queued.key).delete(queued.key).add(f"shipped/{order.item}", order.count)
        )
        try:
            await settled(lambda: self.db.transact(shipment))
        except dadtkv.ConditionFailedError:
            return  # Another worker, or an earlier attempt, has shipped it.


async def main() -> None:
    async with aio.connect() if "DADTKV_ENDPOINTS" in os.environ else aio.temporary() as db:
        shop = Shop(db)
        await db.transact(Transaction().add("stock/tea", 3).add("balance/ada", 100))
        worker = asyncio.create_task(shop.ship_forever())
        async with db.watch(key="shipped/tea") as shipments:
            order = await shop.place(os.urandom(8).hex(), "ada", "tea", count=2, price=30)
            print("placed", order)
            print("paid:", await shop.pay("first click", order), "and again:", await shop.pay("second click", order))
            print("shipped:", (await shipments.next()).changes[0].value)
        print("stock, balance and revenue:", await db.get_many(["stock/tea", "balance/ada", "revenue"]))
        worker.cancel()


if __name__ == "__main__":
    asyncio.run(main())
