"""The workload `local` from asyncio: each caller reads its own two keys and writes both, and checks every read.

    callers.py dadtkv|etcd CALLERS WARM_UP_SECONDS SECONDS PORT...

It prints a line as the warm-up begins. Its last line has the end and the length of each measured call, in seconds.
"""

import asyncio
import json
import sys
from collections.abc import Awaitable, Callable, Sequence
from time import perf_counter
from typing import TypeAlias

import aetcd

import dadtkv

Swap: TypeAlias = Callable[[str, str, int], Awaitable[Sequence[object]]]


async def dadtkv_at(port: int) -> Swap:
    db = dadtkv.aio.connect(f"127.0.0.1:{port}", timeout=90)

    async def swap(one: str, other: str, value: int) -> Sequence[object]:
        return (await db.transact(dadtkv.Transaction().read(one, other).put(one, value).put(other, value))).reads

    return swap


async def etcd_at(port: int) -> Swap:
    client = aetcd.Client("127.0.0.1", port)
    await client.connect()
    get, put = client.transactions.get, client.transactions.put

    async def swap(one: str, other: str, value: int) -> Sequence[object]:
        first, second, encoded = one.encode(), other.encode(), value.to_bytes(8)
        operations = [get(first), get(second), put(first, encoded), put(second, encoded)]
        _, responses = await client.transaction([], operations, [])
        return [int.from_bytes(found[0][0]) if found else None for found in responses[:2]]

    return swap


async def main(store: str, callers: int, warm_up: float, seconds: float, ports: list[int]) -> None:
    swaps = [await {"dadtkv": dadtkv_at, "etcd": etcd_at}[store](port) for port in ports]
    places = [(swaps[n % len(swaps)], f"workload/{2 * n:07}", f"workload/{2 * n + 1:07}") for n in range(callers)]
    await asyncio.gather(*(swap(one, other, 0) for swap, one, other in places))
    print("warming up", flush=True)
    start = perf_counter() + warm_up
    ends: list[float] = []
    lengths: list[float] = []

    async def call(swap: Swap, one: str, other: str) -> None:
        value, began = 0, perf_counter() - start
        while True:
            if (reads := await swap(one, other, value + 1)) != [value, value]:
                raise AssertionError(f"{one} and {other} hold {reads}, not {value}")
            if began >= seconds:
                return
            value, ended = value + 1, perf_counter() - start
            if 0 <= ended < seconds:
                ends.append(ended)
                lengths.append(ended - began)
            began = ended

    await asyncio.gather(*(call(*place) for place in places))
    print(json.dumps(list(zip(ends, lengths, strict=True))))


if __name__ == "__main__":
    store, callers, warm_up, seconds, *ports = sys.argv[1:]
    asyncio.run(main(store, int(callers), float(warm_up), float(seconds), [int(port) for port in ports]))
