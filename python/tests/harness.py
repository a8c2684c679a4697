"""Starts `control`, and waits for conditions."""

import json
import os
import signal
import socket
import subprocess
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

ROOT = Path(__file__).parents[2]
CONTROL = Path(os.environ.get("DADTKV_CONTROL", ROOT / "target/debug/control")).absolute()
# It is there to end a test that hangs, and is far from any normal time.
PATIENCE = 90


def until(holds):
    deadline = time.monotonic() + PATIENCE
    while not holds():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)


@contextmanager
def running(*command, **options):
    """A process that has ended by the end of the block."""
    with subprocess.Popen(command, text=True, **options) as process:
        try:
            yield process
        finally:
            process.terminate()


@contextmanager
def dead_port():
    """An address that refuses connections, and that no other test is given. A server can still listen there."""
    with socket.socket() as bound:
        bound.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        bound.bind(("127.0.0.1", 0))
        yield f"127.0.0.1:{bound.getsockname()[1]}"


class Cluster(ExitStack):
    """`control up --temp`."""

    def __enter__(self):
        up = self.enter_context(running(CONTROL, "up", "--temp", "--json", stdout=subprocess.PIPE))
        line = json.loads(up.stdout.readline())
        self.endpoints, self.http = line["endpoints"], line["http"]
        self.pids = {server["name"]: server["pid"] for server in line["servers"]}
        return self

    def kill(self, name):
        os.kill(self.pids.pop(name), signal.SIGKILL)

    @contextmanager
    def frozen(self, *names):
        for name in names:
            os.kill(self.pids[name], signal.SIGSTOP)
        try:
            yield
        finally:
            for name in names:
                os.kill(self.pids[name], signal.SIGCONT)
