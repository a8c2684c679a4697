from concurrent.futures import ThreadPoolExecutor

import pytest

import dadtkv


def test_a_block_commits_unless_it_raises_or_aborts(db):
    with db.begin() as tx:
        tx.put("a/1", 1)
        tx.put("a/2", "two", ttl=3600)
        assert (db.get("a/1"), tx.get("a/1"), tx.count("a/"), list(tx.keys(reverse=True))) == (
            None,
            1,
            2,
            ["a/2", "a/1"],
        )
    with pytest.raises(KeyError), db.begin() as tx:
        tx.delete("a/1")
        raise KeyError
    with db.begin() as tx:
        tx.delete_range("a/")
        assert list(tx.scan()) == []
        tx.abort()
    with pytest.raises(dadtkv.ClosedError):
        tx.get("a/1")
    assert list(db.scan()) == [("a/1", 1), ("a/2", b"two")]
    assert db.get_item("a/2").ttl is not None


def test_the_loser_of_a_conflict_has_no_effect_and_can_restart(db):
    older, tx = db.begin(), db.begin()
    tx.put("copy", tx.get_int("k"))
    older.put("k", 1)
    older.commit()
    with pytest.raises(dadtkv.ConflictError, match="has changed"):
        tx.commit()
    assert db.get("copy") is None
    with tx.restart() as again:
        again.put("copy", again.get("k"))
    assert db.get("copy") == 1


def test_run_calls_its_function_again_after_a_conflict_even_one_that_was_wrapped(db):
    seen = []

    def body(tx):
        seen.append(tx.get_int("k"))
        if len(seen) < 3:
            db.add("k")
        try:
            tx.get("other")
        except dadtkv.ConflictError as error:
            raise RuntimeError("wrapped") from error
        tx.put("copy", seen[-1])
        return "done"

    assert (db.run(body), seen, db.get("copy")) == ("done", [0, 1, 2], 2)


@pytest.mark.parametrize("kind", [KeyError, KeyboardInterrupt])
def test_run_gives_its_functions_exception_and_commits_nothing(db, kind):
    kept = []

    def body(tx):
        kept.append(tx)
        tx.put("k", 1)
        raise kind

    with pytest.raises(kind):
        db.run(body)
    with pytest.raises(dadtkv.ClosedError):
        kept[0].commit()
    assert (len(kept), db.get("k")) == (1, None)


def test_run_refuses_an_async_function(db):
    async def body(tx):
        tx.put("k", 1)

    with pytest.raises(TypeError, match="aio"):
        db.run(body)


def test_threads_that_share_a_client_lose_no_update(db):
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda _: db.run(lambda tx: tx.add("n")), range(200)))
    assert db.get("n") == 200
