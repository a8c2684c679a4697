"""Moves an amount between two keys, exactly once, whichever calls fail.

pip install -r examples/python/requirements.txt
control put alice 100
python examples/python/transfer.py alice bob 30
"""

import argparse
import itertools
import secrets
import sys
import time
from pathlib import Path
from typing import TYPE_CHECKING

import grpc

if TYPE_CHECKING:
    import dadtkv_pb2 as pb
else:
    # An application would generate this module once, with `python -m grpc_tools.protoc`.
    sys.path.append(str(Path(__file__).resolve().parents[2] / "proto" / "public"))
    pb = grpc.protos("dadtkv.proto")

ATTEMPT_SECONDS: float = 2
PATIENCE_SECONDS: float = 60
# After these, the call has had no effect, and no later call would have one. An earlier call may have had one.
FINAL_CODES: set[grpc.StatusCode] = {grpc.StatusCode.INVALID_ARGUMENT, grpc.StatusCode.PERMISSION_DENIED}
# A response may have 16 MiB of values. By default, gRPC fails a call whose response has more than 4 MiB with
# RESOURCE_EXHAUSTED, even though the transaction has committed.
CHANNEL_OPTIONS: list[tuple[str, int]] = [("grpc.max_receive_message_length", 64 << 20)]


def connect(address: str, tls: Path | None) -> grpc.Channel:
    if tls is None:
        return grpc.insecure_channel(address, CHANNEL_OPTIONS)
    authority, key, certificate = ((tls / name).read_bytes() for name in ("ca.pem", "key.pem", "cert.pem"))
    return grpc.secure_channel(address, grpc.ssl_channel_credentials(authority, key, certificate), CHANNEL_OPTIONS)


def transact(addresses: list[str], tls: Path | None, request: pb.TransactRequest) -> pb.TransactResponse:
    """Sends the same request, with the same id, to one TM after another until one gives its outcome."""
    deadline = time.monotonic() + PATIENCE_SECONDS
    for attempt, address in enumerate(itertools.cycle(addresses)):
        try:
            with connect(address, tls) as channel:
                call = channel.unary_unary(
                    "/dadtkv.v1.Store/Transact", pb.TransactRequest.SerializeToString, pb.TransactResponse.FromString
                )
                response: pb.TransactResponse = call(request, timeout=ATTEMPT_SECONDS)
            if response.HasField("committed") or response.HasField("aborted"):
                return response
            # A new id would not be safe here, since an earlier call may have taken effect.
            trouble = pb.Unavailable.Cause.Name(response.unavailable.cause)
            if response.HasField("bad_stamp"):
                trouble = response.bad_stamp.cause or "it disagrees with this machine's clock"
        except grpc.RpcError as error:
            if error.code() in FINAL_CODES:
                doubt = "; the outcome of the earlier calls is unknown" if attempt > 0 else ""
                sys.exit(f"refused: {error.details()}{doubt}")
            trouble = error.code().name
        if time.monotonic() > deadline:
            break
        print(f"{address}: {trouble}; trying again", file=sys.stderr, flush=True)
        time.sleep(0.1)
    sys.exit("the outcome is unknown: the transfer may or may not take effect")


def main() -> None:
    parser = argparse.ArgumentParser(description="Move an amount between two keys.")
    parser.add_argument("source")
    parser.add_argument("target")
    parser.add_argument("amount", type=int)
    parser.add_argument("--endpoints", default="127.0.0.1:10001,127.0.0.1:10002,127.0.0.1:10003")
    parser.add_argument("--tls", type=Path, help="a client's folder, as `control certs` makes it")
    arguments = parser.parse_args()
    source: str = arguments.source
    target: str = arguments.target
    amount: int = arguments.amount
    if source == target or not 0 < amount < 2**63:
        parser.error("a transfer needs two different keys, and an amount from 1 to 2^63 - 1")

    request = pb.TransactRequest(
        id=pb.TransactionId(stamp_ns=time.time_ns(), client=secrets.randbits(64)),
        reads=[source, target],
        conditions=[pb.Condition(key=source, at_least=amount)],
        writes=[pb.Write(key=source, add=-amount), pb.Write(key=target, add=amount)],
    )
    response = transact(arguments.endpoints.split(","), arguments.tls, request)
    if response.aborted.HasField("condition_failed"):
        sys.exit(f"{source} has less than {amount}")
    if response.HasField("aborted"):
        sys.exit(f"aborted: {response.aborted.WhichOneof('cause')}")
    had_source, had_target = (read.item.value.integer for read in response.committed.reads)
    print(f"{source} has {had_source - amount}, and {target} has {had_target + amount}")


if __name__ == "__main__":
    main()
