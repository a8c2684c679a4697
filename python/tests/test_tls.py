"""Certificates, through the package and over HTTPS."""

import json
import subprocess
from contextlib import ExitStack

import pytest
from harness import CONTROL, PATIENCE, dead_port, running
from test_docs import blocks

import dadtkv


@pytest.fixture
def ports(tmp_path, monkeypatch):
    """The gRPC and the HTTP address of a TM under TLS. The certificate `shop` may write `shop/`."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("no_proxy", "*")
    with ExitStack() as stack:
        tm, lm, http = (stack.enter_context(dead_port()) for _ in range(3))
        tm = tm.replace("127.0.0.1", "localhost")
        (tmp_path / "configuration.txt").write_text(f"P TM1 T http://{tm}\nP LM1 L http://{lm}\n")
        subprocess.run([CONTROL, "certs", "--limited", "shop", "--write", "shop/"], check=True)
        for name, options in (("TM1", ["--http", http]), ("LM1", [])):
            stack.enter_context(running(CONTROL, "node", name, "--data", name, "--tls", f"certs/{name}", *options))
        dadtkv.connect(tm, tls="certs/client", timeout=PATIENCE).put("secret", 1)
        yield tm, http.replace("127.0.0.1", "localhost")


def test_a_certificate_gives_its_prefixes_and_no_more(ports, monkeypatch):
    monkeypatch.setenv("DADTKV_TLS", "certs/shop")
    shop = dadtkv.connect(ports[0], timeout=PATIENCE)
    with shop.lock("shop/lock") as lock:
        shop.transact(lock.guard(dadtkv.Transaction().put("shop/k", 1)))
    for call in (lambda: shop.get("secret"), shop.scan, shop.watch, lambda: shop.run(lambda tx: tx.put("secret", 2))):
        with pytest.raises(dadtkv.DeniedError):
            call()
    assert dadtkv.connect(ports[0], tls="certs/reader").get("shop/k") == 1
    with pytest.raises(dadtkv.UnavailableError):
        dadtkv.connect(ports[0], tls=None, timeout=0.5).get("shop/k")


def test_https_has_the_same_roles(ports):
    [typed] = (block for block in blocks("docs/http.md", "sh") if "--cacert" in block)
    typed = typed.strip().replace("localhost:8080", ports[1])

    def curl(command):
        return subprocess.run(
            ["bash", "-c", command], capture_output=True, text=True, timeout=PATIENCE, check=False
        ).stdout

    assert json.loads(curl(typed)) == {"ready": True}
    assert curl(f"curl -s --cacert certs/client/ca.pem https://{ports[1]}/health") == ""
    assert "ready" not in curl(f"curl -s http://{ports[1]}/health")
    put = """ -X PUT -d '{"value":1}'"""
    for holder, request, code in [
        ("reader", "/v1/keys/secret", None),
        ("reader", "/v1/keys/k" + put, "denied"),
        ("LM1", "/v1/keys/secret", "denied"),
        ("shop", "/v1/keys/shop/k" + put, None),
        ("shop", "/v1/keys?prefix=shop/", None),
        ("shop", "/v1/keys/secret", "denied"),
        ("shop", "/v1/keys", "denied"),
        ("shop", "/v1/watch?prefix=s", "denied"),
        ("shop", """/v1/transact -d '{"conditions":[{"key":"secret","equals":1}]}'""", "denied"),
        ("shop", """/v1/transact -d '{"deleteRanges":[{"from":"secret"}]}'""", "denied"),
    ]:
        reply = json.loads(curl(typed.replace("client", holder).replace("/health", request)))
        assert reply.get("code") == code, (holder, request, reply)
