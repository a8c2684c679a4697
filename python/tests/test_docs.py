"""Runs the code of the docs. Each fixed port there stands for a free one."""

import os
import re
import subprocess
import sys

import pytest
from harness import CONTROL, PATIENCE, ROOT, dead_port


def blocks(page, language):
    found = re.findall(rf"^```{language}\n(.*?)^```", (ROOT / page).read_text(), re.MULTILINE | re.DOTALL)
    assert found
    return found


def type_commands(page, cluster):
    """Runs each `$` line of the page's console blocks, and compares its output. An ellipsis stands for any text."""
    environment = os.environ | {"DADTKV_ENDPOINTS": ",".join(cluster.endpoints), "no_proxy": "*"}
    for step in re.split(r"^\$ ", "".join(blocks(page, "console")), flags=re.MULTILINE)[1:]:
        command, expected = re.fullmatch(r"(.*?\n)(?! )(.*)", step, re.DOTALL).groups()
        command = re.sub(
            r"localhost:808(\d)", lambda it: "localhost:" + cluster.http[int(it[1])].split(":")[2], command
        )
        command = command.replace("cargo run -q --", str(CONTROL))
        ended = subprocess.run(
            ["bash", "-c", command], cwd=ROOT, env=environment, capture_output=True, text=True, check=False
        )
        pattern = ".*".join(map(re.escape, expected.strip().split("…")))
        assert re.fullmatch(pattern + r"\s*", ended.stdout, re.DOTALL), ended
        assert ended.returncode == (28 if "--max-time" in command else 0), ended


def run_python(program):
    return subprocess.check_output([sys.executable, "-c", program], text=True, timeout=PATIENCE)


def test_the_readme_uses_the_store_from_the_shell_curl_and_python(cluster):
    type_commands("README.md", cluster)
    [program] = blocks("README.md", "python")
    assert run_python(re.sub(r"127.0.0.1:1000(\d)", lambda it: cluster.endpoints[int(it[1]) - 1], program)) == "11\n"


def test_the_guide_to_python():
    assert run_python("\n".join(blocks("docs/python.md", "python"))) == ""


def test_the_guide_to_http(cluster):
    type_commands("docs/http.md", cluster)


def test_the_node_program_fails_over_and_reports_an_abort(shared, db):
    def transfer():
        command = ["node", ROOT / "examples/node/transfer.mjs", "alice", "bob", "30", f"http://{dead}", shared.http[0]]
        return subprocess.check_output(command, text=True, stderr=subprocess.STDOUT, timeout=PATIENCE)

    db.put("alice", 50)
    with dead_port() as dead:
        assert transfer() == "alice has 20, and bob has 30\n"
        with pytest.raises(subprocess.CalledProcessError) as raised:
            transfer()
    assert "adding to alice would pass a bound" in raised.value.output
