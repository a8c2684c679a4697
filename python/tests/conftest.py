"""Real clusters for the tests. `DADTKV_CONTROL` names the binary, which by default is that of `cargo build`."""

import asyncio
import inspect
import os

import pytest
from harness import PATIENCE, Cluster

import dadtkv

for variable in ("DADTKV_ENDPOINTS", "DADTKV_CONFIG", "DADTKV_TLS"):
    os.environ.pop(variable, None)


@pytest.hookimpl(tryfirst=True)
def pytest_pyfunc_call(pyfuncitem):
    """Runs a test that is a coroutine."""
    if not inspect.iscoroutinefunction(test := pyfuncitem.obj):
        return None
    arguments = {name: pyfuncitem.funcargs[name] for name in inspect.signature(test).parameters}
    asyncio.run(asyncio.wait_for(test(**arguments), 4 * PATIENCE))
    return True


@pytest.fixture(scope="session")
def shared():
    with dadtkv.temporary() as db:
        yield db


@pytest.fixture
def db(shared):
    """A patient client of an empty store."""
    with dadtkv.connect(shared.endpoints, timeout=PATIENCE) as client:
        client.delete_range("")
        yield client


@pytest.fixture
def adb(db):
    with dadtkv.aio.connect(db.endpoints, timeout=PATIENCE) as client:
        yield client


@pytest.fixture
def cluster():
    """Servers in processes of their own, which a test may kill."""
    with Cluster() as started:
        yield started
