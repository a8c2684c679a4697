import pytest
from harness import PATIENCE, dead_port

import dadtkv


def test_a_write_that_reached_nobody_has_no_effect():
    with dead_port() as address, pytest.raises(dadtkv.UnavailableError, match="cannot be reached") as raised:
        dadtkv.connect(address, timeout=0.2).put("k", 1)
    assert isinstance(raised.value, dadtkv.NoEffectError)


def test_an_unknown_outcome_is_learned_under_its_idempotency_key_or_by_another_commit(cluster):
    db, hasty = (dadtkv.connect(cluster.endpoints[0], timeout=timeout) for timeout in (PATIENCE, 3))
    db.transact(dadtkv.Transaction().put("n", 0).put("m", 0))
    tx = hasty.begin()
    tx.put("m", tx.get_int("m") + 1)
    with cluster.frozen("TM2", "TM3"):
        with pytest.raises(dadtkv.UnknownOutcomeError) as raised:
            hasty.add("n", idempotency_key="once")
        with pytest.raises(dadtkv.UnknownOutcomeError):
            tx.commit()
        with pytest.raises(dadtkv.UnavailableError):
            hasty.get("n")
    assert not isinstance(raised.value, dadtkv.NoEffectError)
    assert db.add("n", idempotency_key="once") == 1
    tx.commit()
    assert db.get_many(["n", "m"]) == [1, 1]


def test_a_client_and_its_watch_go_on_when_their_tm_is_killed(cluster):
    db = dadtkv.connect(cluster.endpoints, first=cluster.endpoints[0], timeout=PATIENCE)
    with db.watch(key="n") as watch:
        db.add("n")
        cluster.kill("TM1")
        db.add("n")
        assert [watch.next(PATIENCE).changes[0].value for _ in range(2)] == [1, 2]
