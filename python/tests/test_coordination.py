import ctypes
import gc
from concurrent.futures import ThreadPoolExecutor

import pytest
from harness import PATIENCE, until

import dadtkv
from dadtkv import Transaction


def changes(event):
    return [(change.key, change.value) for change in event.changes]


def test_a_watch_gives_each_transaction_and_resumes_from_any_cursor(db):
    with db.watch("w/") as watch:
        start = watch.cursor
        with pytest.raises(TimeoutError):
            watch.next(timeout=0.05)
        db.transact(Transaction().put("w/a", 1).put("w/b", "b").put("x", 0))
        db.put("w/a", 2, ttl=0.05)
        first, second, third = (watch.next(PATIENCE) for _ in range(3))
    assert [changes(it) for it in (first, second, third)] == [
        [("w/a", 1), ("w/b", b"b")],
        [("w/a", 2)],
        [("w/a", None)],
    ]
    assert (second.expired, third.expired, list(watch)) == (False, True, [])
    assert changes(next(db.watch("w/", after=start))) == changes(first)
    assert changes(next(db.watch("w/", after=first.cursor))) == changes(second)


def test_a_watch_can_begin_with_the_present_keys_or_after_a_read(db):
    empty = next(db.watch("w/", initial=True))
    assert (empty.changes, empty.initial) == ([], True)
    db.put("w/a", 1)
    read = db.transact(Transaction().read("w/a").read_cursor())
    watch = db.watch(key="w/a", initial=True)
    db.transact(Transaction().put("w/a", 2).put("w/ab", 0))
    assert [changes(next(watch)) for _ in range(2)] == [[("w/a", 1)], [("w/a", 2)]]
    assert changes(next(db.watch(key="w/a", after=read.cursor))) == [("w/a", 2)]


def test_a_cursor_of_another_cluster_is_lost(db):
    with dadtkv.temporary(tms=1) as other, pytest.raises(dadtkv.CursorLostError):
        other.watch(after=db.watch().cursor)


def test_closing_a_watch_ends_another_threads_wait(db):
    with ThreadPoolExecutor(1) as pool, db.watch() as watch:
        events = pool.submit(list, watch)
        before = watch.cursor
        db.put("k", 1)
        until(lambda: watch.cursor != before)
    assert len(events.result()) <= 1


def test_a_sessions_keys_go_with_it(db):
    with db.session() as session:
        db.put("worker", 1, session=session)
        assert (session.state, db.get_item("worker").session) == ("live", session.key)
    session.wait_ended(timeout=0)
    until(lambda: db.count() == 0)
    with pytest.raises(dadtkv.SessionEndedError):
        db.put("worker", 1, session=session)


def test_a_session_is_renewed_while_python_holds_the_gil(db):
    with db.session(ttl=3) as session:
        ctypes.PyDLL(None).sleep(5)
        db.put("worker", 1, session=session)


def test_a_lock_has_one_holder_and_guards_its_writes(db):
    with db.lock("job") as first, db.session() as session:
        with pytest.raises(TimeoutError):
            session.lock("job", timeout=0)
        db.transact(first.guard(Transaction().put("owner", first.token)))
        first.release()
        first.wait_lost(timeout=0)
        with session.lock("job", timeout=PATIENCE) as second:
            assert second.token > first.token
            with pytest.raises(dadtkv.ConditionFailedError):
                db.transact(first.guard(Transaction().put("owner", 0)))
            with pytest.raises(dadtkv.ConditionFailedError), db.begin() as tx:
                tx.put("owner", 0)
                first.guard_commit(tx)
            db.delete(session.key)
            second.wait_lost(PATIENCE)
    until(lambda: list(db.scan()) == [("owner", first.token)])


def test_what_no_variable_refers_to_is_still_held_until_its_session_or_its_client_is_closed(db):
    with dadtkv.connect(db.endpoints, timeout=PATIENCE) as other, other.session() as session:
        other.lock("own", timeout=0)
        session.lock("lock", timeout=0)
        other.election("election").campaign(session, "me", timeout=0)
        other.put("worker", 1, session=other.session())
        gc.collect()
        for name in ("own", "lock", "election"):
            with pytest.raises(TimeoutError, match="not free"):
                db.lock(name, timeout=0.1)
        assert db.get("worker") == 1
    until(lambda: db.count() == 0)


def test_a_key_with_data_is_no_lock(db):
    db.put("data", 1)
    with pytest.raises(dadtkv.LockError, match="not a lock"):
        db.lock("data")


def test_an_election_shows_each_leader(db):
    election = db.election("leader")
    with db.session() as session, election.observe() as leaders:
        assert next(leaders) is None
        with election.campaign(session, "10.0.0.7") as lead:
            assert next(leaders) == election.leader() == dadtkv.Leader(b"10.0.0.7", lead.token)
        assert next(leaders) is None
