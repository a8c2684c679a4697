import pickle
from datetime import timedelta

import pytest
from harness import until

import dadtkv
from dadtkv import Transaction


@pytest.mark.parametrize(
    ("written", "read"),
    [
        (-(2**63), -(2**63)),
        (2**63 - 1, 2**63 - 1),
        ("007", b"007"),
        ("é/ü", "é/ü".encode()),
        (b"", b""),
        (bytes(range(256)), bytes(range(256))),
        (bytearray(b"\0a"), b"\0a"),
        (memoryview(b"abc")[1:], b"bc"),
    ],
)
def test_a_value_comes_back_as_an_int_or_bytes(db, written, read):
    version = db.put("k/ 💾", written)
    assert db.get("k/ 💾") == read
    assert db.get_item("k/ 💾") == dadtkv.Item(read, version, None, None)


@pytest.mark.parametrize(
    ("call", "error", "cause"),
    [
        (lambda db: db.put("k", 1.5), TypeError, "not float"),
        (lambda db: db.put("k", None), TypeError, "not NoneType"),
        (lambda db: db.put(b"k", 1), TypeError, "a key is a str"),
        (lambda db: db.put("k", 2**63), OverflowError, "64 bits"),
        (lambda db: db.put("\ud800", 1), UnicodeEncodeError, "surrogates"),
        (lambda db: db.put("k", 1, ttl=-1), ValueError, "not negative"),
        (lambda db: db.put("k", 1, ttl="1s"), TypeError, "seconds"),
        (lambda db: db.put("k", 1, ttl=0), dadtkv.RefusedError, "time to live"),
        (lambda db: db.put("k", bytes(9 << 20)), dadtkv.RefusedError, "too large"),
        (lambda db: db.put("k", 1, idempotency_key=""), dadtkv.RefusedError, "idempotency key"),
        (lambda db: db.put("k", 1, session="mine"), TypeError, "a session is a Session"),
        (lambda db: db.watch("a/", key="b"), ValueError, "not both"),
        (lambda db: db.get_many("abc"), TypeError, "list"),
        (lambda db: db.delete_range(), ValueError, "give a prefix"),
        (lambda db: db.scan(limit=-1), ValueError, "limit"),
        (lambda db: db.page(limit=0), ValueError, "limit"),
        (lambda db: db.watch(after="yesterday"), ValueError, "cursor"),
        (lambda _: dadtkv.connect("localhost"), ValueError, "port"),
        (lambda _: dadtkv.connect([]), ValueError, "at least one"),
        (lambda _: dadtkv.connect(), ValueError, "DADTKV_ENDPOINTS"),
        (lambda db: dadtkv.connect(db.endpoints, tls="/nowhere"), ValueError, "ca.pem"),
        (lambda db: dadtkv.connect(db.endpoints, timout=1), TypeError, "timout"),
    ],
)
def test_a_bad_argument_names_its_cause_and_writes_nothing(db, call, error, cause):
    db.put("kept", 1)
    with pytest.raises(error, match=cause):
        call(db)
    assert list(db.scan()) == [("kept", 1)]


def test_typed_reads_refuse_the_other_type(db):
    db.transact(Transaction().put("n", 5).put("t", "é"))
    assert (db.get_int("n"), db.get_int("none", 7), db.get_text("t"), db.get_text("none")) == (5, 7, "é", None)
    with pytest.raises(TypeError, match="holds bytes"):
        db.get_int("t")
    with pytest.raises(TypeError, match="holds an integer"):
        db.get_text("n")


def test_an_add_gives_the_sum_and_keeps_within_its_bounds(db):
    assert [db.add("n"), db.add("n", 4), db.add("n", -5, min=0)] == [1, 5, 0]
    for amount in (-1, 4):
        with pytest.raises(dadtkv.OutOfBoundsError) as raised:
            db.add("n", amount, min=0, max=3)
        assert raised.value.key == "n"
    assert db.get("n") == 0


def test_a_transaction_commits_only_if_all_its_conditions_hold(db):
    version = db.put("a", 10)
    holding = (
        Transaction().require_present("a").require_absent("b").require_value("a", 10).require_version("a", version)
    )
    holding.require_at_least("a", 10).require_at_most("a", 10).read("a", "b").add("a", -3).put("b", "x")
    with pytest.raises(dadtkv.ConditionFailedError) as raised:
        db.transact(holding.copy().require_value("a", None).reads_on_abort())
    error = pickle.loads(pickle.dumps(raised.value))
    assert (error.condition, error.key, error.reads) == (6, "a", [10, None])

    commit = db.transact(holding)
    assert (commit.reads, commit.read_versions) == ([10, None], [version, None])
    assert db.get_item("b").version == commit.version
    assert db.get_many(key for key in "abc") == [7, b"x", None]


def test_ranges_are_listed_counted_paged_and_deleted(db):
    keys = [f"k/{n:04}" for n in range(1000)]
    fill = Transaction().put("l", 0)
    for n, key in enumerate(keys):
        fill.put(key, n)
    db.transact(fill)
    assert list(db.scan("k/")) == [(key, n) for n, key in enumerate(keys)]
    assert list(db.keys("k/", reverse=True, after=keys[500], limit=2)) == [keys[499], keys[498]]
    assert (db.count(), db.count("k/", start=keys[10], end=keys[13])) == (1001, 3)

    pages = [db.page("k/", limit=300, reverse=True)]
    while pages[-1].next is not None:
        pages.append(db.page("k/", limit=300, reverse=True, after=pages[-1].next))
    assert [len(page) for page in pages] == [300, 300, 300, 100]
    assert [key for page in pages for key, _ in page] == keys[::-1]

    db.delete(keys[0])
    db.transact(Transaction().require_unchanged(pages[0]))
    with pytest.raises(dadtkv.ConditionFailedError):
        db.transact(Transaction().require_unchanged(pages[-1]))
    assert (db.delete_range("k/"), list(db.keys())) == (999, ["l"])


def test_a_key_expires(db):
    db.put("late", 1, ttl=timedelta(hours=1))
    db.put("soon", 1, ttl=0.1)
    assert 3000 < db.get_item("late").ttl < 3700
    until(lambda: list(db.keys()) == ["late"])


def test_an_idempotency_key_gives_every_client_the_first_outcome(db):
    other = dadtkv.connect(db.endpoints[::-1])
    assert [client.add("n", 5, idempotency_key="add") for client in (db, other)] == [5, 5]
    with pytest.raises(dadtkv.IdempotencyKeyReusedError):
        db.add("n", 6, idempotency_key="add")

    payment = Transaction().add("n", -9, min=0).idempotent("payment", ttl=3600)
    for is_repeat in (False, True):
        with pytest.raises(dadtkv.OutOfBoundsError) as raised:
            db.transact(payment)
        assert raised.value.replayed == is_repeat
        db.put("n", 100)
    assert list(db.scan()) == [("n", 100)]


def test_a_closed_client_refuses_calls(db, monkeypatch):
    monkeypatch.setenv("DADTKV_ENDPOINTS", ", ".join(db.endpoints))
    with dadtkv.connect() as client:
        client.put("k", 1)
    with pytest.raises(dadtkv.ClosedError):
        client.get("k")
