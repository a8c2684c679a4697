import asyncio
import gc
import inspect
import os

import pytest

import dadtkv
from dadtkv import Transaction, aio


@pytest.mark.parametrize("name", ["Client", "Interactive", "Session", "Lock", "Election", "Stream", "Watch"])
def test_each_class_has_the_calls_of_the_blocking_one(name):
    def calls(cls):
        public = inspect.getmembers(cls, inspect.isfunction)
        return {
            name: [
                (it.name, it.kind, it.default)
                for it in inspect.signature(call).parameters.values()
                if it.name != "timeout"
            ]
            for name, call in public
            if not name.startswith("_")
        }

    assert calls(getattr(aio, name)) == calls(getattr(dadtkv, name)) != {}


async def test_one_shot_calls(adb):
    version = await adb.put("k/a", "text", ttl=3600)
    assert await adb.add("k/n", 2, idempotency_key="aio") == await adb.add("k/n", 2, idempotency_key="aio") == 2
    assert (await adb.get_text("k/a"), await adb.get_int("k/n"), await adb.count("k/")) == ("text", 2, 2)
    assert (await adb.get_item("k/a")).version == version
    assert [item async for item in adb.scan("k/")] == (await adb.page("k/")).items == [("k/a", b"text"), ("k/n", 2)]
    with pytest.raises(dadtkv.ConditionFailedError):
        await adb.transact(Transaction().require_absent("k/a"))
    await adb.delete("k/a")
    assert (await adb.get_many(["k/a", "k/n"]), await adb.delete_range("k/")) == ([None, 2], 1)


async def test_many_tasks_each_get_their_own_result(adb):
    assert sorted(await asyncio.gather(*(adb.add("n") for _ in range(3000)))) == list(range(1, 3001))

    async def increment(tx):
        await tx.add("n")

    await asyncio.gather(*(adb.run(increment) for _ in range(50)))
    assert await adb.get("n") == 3050


async def test_a_block_commits_unless_it_raises(adb):
    async with adb.begin() as tx:
        await tx.put("a", 1)
        assert [key async for key in tx.keys()] == ["a"]
    with pytest.raises(KeyError):
        async with adb.begin() as tx:
            await tx.delete("a")
            raise KeyError
    assert await adb.get("a") == 1


async def test_a_cancelled_run_commits_nothing(adb):
    inside = asyncio.get_running_loop().create_future()

    async def body(tx):
        await tx.put("k", 1)
        inside.set_result(tx)
        await asyncio.Event().wait()

    task = asyncio.create_task(adb.run(body))
    tx = await inside
    task.cancel()
    await asyncio.wait([task])
    with pytest.raises(dadtkv.ClosedError):
        await tx.commit()
    assert (task.cancelled(), await adb.get("k")) == (True, None)


async def test_a_watch_loses_no_event_to_cancelled_waits(adb):
    async def write():
        for _ in range(300):
            await adb.add("n")

    seen = []
    async with adb.watch(key="n") as watch, asyncio.TaskGroup() as tasks:
        tasks.create_task(write())
        while len(seen) < 300:
            try:
                async with asyncio.timeout(0.001):
                    seen.append((await watch.next()).changes[0].value)
            except TimeoutError:
                continue
    assert seen == list(range(1, 301))


async def test_a_cancelled_wait_for_a_lock_leaves_the_queue(adb):
    async with adb.session(3600) as session:
        async with adb.lock("job") as first:
            count = await adb.count()
            waiter = asyncio.create_task(session.lock("job"))
            while await adb.count() == count:
                assert not waiter.done()
            waiter.cancel()
        async with adb.lock("job") as last:
            assert last.token > first.token
        async with adb.election("job").campaign(session, 7):
            assert (await anext(adb.election("job").observe())).value == 7


async def test_a_release_goes_on_though_it_is_cancelled(adb):
    async def hold():
        async with adb.lock("job", ttl=3600) as lock:
            kept.append(lock)
            asyncio.current_task().cancel()

    kept = []
    await asyncio.wait([asyncio.create_task(hold())])
    async with adb.lock("job") as second:
        assert second.token > kept[0].token


async def test_adds_that_run_at_once_in_a_transaction_all_count(adb):
    assert await adb.run(lambda tx: asyncio.gather(*(tx.add("n") for _ in range(3)))) == [1, 2, 3]


async def test_a_temporary_cluster_ends_with_its_block():
    async with aio.temporary(tms=1) as db:
        await db.put("k", 1)
    with pytest.raises(dadtkv.UnavailableError):
        await aio.connect(db.endpoints, timeout=0.1).get("k")


def test_a_client_serves_one_loop_after_another_and_keeps_nothing_of_them(adb):
    def descriptors_after(count):
        for _ in range(count):
            asyncio.run(adb.add("n"))
        gc.collect()
        return len(os.listdir("/dev/fd"))

    assert descriptors_after(1) + 20 > descriptors_after(100)
