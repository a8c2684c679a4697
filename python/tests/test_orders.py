"""`examples/python/orders.py`."""

import asyncio
import random
import subprocess
import sys
from collections import Counter

import orders
import pytest
from harness import PATIENCE

from dadtkv import Transaction, aio

CUSTOMERS = [f"customer{n}" for n in range(8)]
STOCK = {"tea": 500, "cups": 120}
BALANCE = 100_000


def test_the_example_runs_by_itself():
    output = subprocess.check_output([sys.executable, orders.__file__], text=True, timeout=PATIENCE)
    assert output.endswith("paid: True and again: False\nshipped: 2\nstock, balance and revenue: [1, 70, 30]\n")


async def test_the_newest_twenty_orders_come_first_and_a_repeated_request_makes_none(adb):
    shop = orders.Shop(adb)
    await adb.put("stock/tea", 46)
    for request in [*range(45), 7]:
        await shop.place(str(request), "ada", "tea", 1, 5)
    await shop.place("0", "adam", "tea", 1, 5)
    pages, after = [], None
    while not pages or after is not None:
        page, after = await shop.newest("ada", after)
        pages.append([order.number for order in page])
    assert pages == [list(range(45, 25, -1)), list(range(25, 5, -1)), [5, 4, 3, 2, 1]]
    with pytest.raises(orders.TooLittleMoney):
        await shop.pay("click", page[0])


async def test_the_totals_are_exact_after_a_tm_is_killed_under_load(cluster):
    # The time limit is shorter than the failover, so that callers meet unknown outcomes.
    hasty = aio.connect(cluster.endpoints, first=cluster.endpoints[0], timeout=0.5)
    db, shop = aio.connect(cluster.endpoints, timeout=PATIENCE), orders.Shop(hasty)
    for key, count in [
        *((f"stock/{it}", n) for it, n in STOCK.items()),
        *((f"balance/{it}", BALANCE) for it in CUSTOMERS),
    ]:
        await db.put(key, count)
    stock_watch, placed = await db.watch("stock/"), []

    async def buy_until_sold_out(buyer):
        draw, items = random.Random(buyer), list(STOCK)
        while items:
            item, count = draw.choice(items), draw.randint(1, 3)
            try:
                order = await shop.place(draw.randbytes(8).hex(), draw.choice(CUSTOMERS), item, count, 7 * count)
            except orders.OutOfStock:
                items = [it for it in items if it != item or count > 1]
                continue
            placed.append(order)
            if len(placed) == 60:
                cluster.kill("TM1")
            first, repeat, second = await asyncio.gather(*(shop.pay(click, order) for click in "aab"))
            assert first == repeat != second

    workers = [asyncio.create_task(shop.ship_forever()) for _ in range(2)]
    await asyncio.gather(*map(buy_until_sold_out, range(16)))
    while await db.count("queue/"):
        assert not any(worker.done() for worker in workers)

    spent = Counter()
    for order in placed:
        spent[order.customer] += order.price
    assert "TM1" not in cluster.pids
    assert await db.count("order/") == await db.count("paid/") == len(placed)
    assert sum(order.count for order in placed) == sum(STOCK.values())
    assert await db.get_many(f"shipped/{item}" for item in STOCK) == list(STOCK.values())
    assert await db.get_many(f"balance/{it}" for it in CUSTOMERS) == [BALANCE - spent[it] for it in CUSTOMERS]
    assert await db.get("revenue") == spent.total()
    assert min([(await stock_watch.next()).changes[0].value for _ in placed]) == 0
    assert (await db.transact(Transaction().read("stock/tea", "stock/cups"))).reads == [0, 0]
