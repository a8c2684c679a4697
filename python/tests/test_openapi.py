"""Has schemathesis send generated requests, valid and not, and compare the responses with the OpenAPI document."""

import subprocess
import sys

import pytest

CHECKS = "not_a_server_error,status_code_conformance,content_type_conformance,response_schema_conformance"


@pytest.mark.parametrize(
    "options",
    [
        ["--exclude-path=/v1/watch", "--max-examples=200"],
        # A watch never ends, so each is read until the time limit.
        ["--include-path=/v1/watch", "--max-examples=5", "--request-timeout=2", "--workers=4"],
    ],
)
def test_no_request_gives_a_server_error_or_an_undescribed_response(cluster, tmp_path, options):
    # A short time limit would rightly end in 504 on a busy machine.
    (tmp_path / "schemathesis.toml").write_text("[parameters]\ntimeoutMs = 60000\n")
    command = [sys.executable, "-m", "schemathesis.cli", "run", f"{cluster.http[0]}/openapi.json", *options]
    subprocess.run(
        [*command, f"--checks={CHECKS}", "--seed=1", "--suppress-health-check=all"], cwd=tmp_path, check=True
    )
