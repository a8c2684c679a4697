"""Signals, forks, and the end of the interpreter."""

import asyncio
import multiprocessing
import os
import signal
import subprocess
import sys

import pytest
from harness import PATIENCE, running, until

import dadtkv


def python(program, *arguments, **options):
    command = (sys.executable, "-c", f"import asyncio, os, sys, threading, dadtkv\n{program}", *arguments)
    return running(*command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, **options)


@pytest.mark.parametrize(
    "wait",
    [
        "db.lock('job')",
        "next(db.watch('quiet'))",
        "asyncio.run(dadtkv.aio.connect(db.endpoints).lock('job'))",
    ],
)
def test_ctrl_c_ends_a_wait(db, wait):
    program = f"""
db = dadtkv.connect(sys.argv[1:])
threading.Timer(0.3, db.put, ['the other thread has run', 1]).start()
{wait}"""
    with db.lock("job"), python(program, *db.endpoints) as process:
        until(lambda: db.get("the other thread has run"))
        process.send_signal(signal.SIGINT)
        assert "KeyboardInterrupt" in process.communicate(timeout=PATIENCE)[1]


def add_a_hundred(db):
    for _ in range(50):
        db.add("n")
        db.run(lambda tx: tx.put("n", tx.get_int("n") + 1))
    with db.session() as session:
        return session.key


@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_a_client_goes_to_the_workers_of_a_pool(db, method):
    db.put("n", 0)
    with multiprocessing.get_context(method).Pool(3) as pool:
        sessions = pool.map(add_a_hundred, [db] * 3)
    assert (db.get("n"), len(set(sessions))) == (300, 3)


def test_a_client_that_is_in_use_works_on_both_sides_of_a_fork(db):
    endpoints = [endpoint.replace("127.0.0.1", "localhost") for endpoint in db.endpoints]
    blocking, in_tasks = dadtkv.connect(endpoints), dadtkv.aio.connect(endpoints)

    def work():
        add_a_hundred(blocking)
        asyncio.run(in_tasks.add("n"))

    work()
    children = [multiprocessing.get_context("fork").Process(target=work) for _ in range(4)]
    for child in children:
        child.start()
    work()
    for child in children:
        child.join(PATIENCE)
    assert ([child.exitcode for child in children], db.get("n")) == ([0] * 4, 606)


def test_the_child_of_a_fork_takes_nothing_from_its_parent(tmp_path):
    program = """
with dadtkv.temporary(tms=1) as db, db.lock('job') as lock, db.watch('k') as watch:
    if (child := os.fork()) == 0:
        db.put('k', 1)
        try:
            next(watch)
        except dadtkv.ClosedError as error:
            sys.exit(str(error))
    os.waitpid(child, 0)
    db.transact(lock.guard(dadtkv.Transaction()))
    print(next(watch).changes[0].value)"""
    with python(program, env=os.environ | {"TMPDIR": str(tmp_path)}) as process:
        output, errors = process.communicate(timeout=PATIENCE)
    assert (output, process.returncode, "after a fork" in errors, list(tmp_path.iterdir())) == ("1\n", 0, True, [])


def test_the_interpreter_ends_quietly_with_everything_open(tmp_path):
    program = """
db = dadtkv.temporary()
lock, tx = db.lock('job'), db.begin()
threading.Thread(target=list, args=[db.watch()], daemon=True).start()
tx.put('k', 1)"""
    with python(program, env=os.environ | {"TMPDIR": str(tmp_path)}) as process:
        assert (process.communicate(timeout=PATIENCE), process.returncode) == (("", ""), 0)
    assert list(tmp_path.iterdir()) == []
