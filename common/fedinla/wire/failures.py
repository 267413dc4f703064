"""Errors across the wire: the class and the message travel, the detail never does."""

import grpc

from fedinla.errors import FedinlaError, FitError, InputError, RefusalError
from fedinla.wire.limits import printable
from fedinla.wire.v1 import federation_pb2 as pb


class NotAMemberError(RefusalError):
    """The caller's certificate or invitation is no longer good for anything."""


class UnavailableError(FedinlaError):
    """The coordinator cannot be reached or cannot serve the call now. Trying again may work."""


# gRPC gives these causes in words alone.
_HANDSHAKES = {
    "Hostname Verification Check failed": (
        "The coordinator at {} answers, but its certificate does not have that host name. Dial a name that it has, "
        "or ask its operator to run `fedinla-coordinator add-host`."
    ),
    "CERTIFICATE_VERIFY_FAILED": (
        "The server at {} has no valid certificate from this consortium's authority. Check the address and this "
        "machine's clock, and that no firewall or proxy opens TLS on the way."
    ),
    "HTTP proxy returned response code": (
        "The proxy did not connect to the coordinator at {}. Check that the coordinator is running and that the proxy "
        "allows its port, or name its host in NO_PROXY."
    ),
}
# Subclasses come before their bases.
_KINDS = {RefusalError: pb.Failure.KIND_REFUSAL, InputError: pb.Failure.KIND_INPUT, FitError: pb.Failure.KIND_FIT}
_CODES = {
    NotAMemberError: grpc.StatusCode.UNAUTHENTICATED,
    RefusalError: grpc.StatusCode.PERMISSION_DENIED,
    InputError: grpc.StatusCode.INVALID_ARGUMENT,
    UnavailableError: grpc.StatusCode.ABORTED,
    FedinlaError: grpc.StatusCode.FAILED_PRECONDITION,
}


def to_failure(error: FedinlaError) -> pb.Failure:
    kind = next((kind for cls, kind in _KINDS.items() if isinstance(error, cls)), pb.Failure.KIND_OTHER)
    return pb.Failure(kind=kind, message=printable(error.message))


def from_failure(failure: pb.Failure) -> FedinlaError:
    cls = next((cls for cls, kind in _KINDS.items() if kind == failure.kind), FedinlaError)
    return cls(printable(failure.message))


def status_code(error: FedinlaError) -> grpc.StatusCode:
    return next(code for cls, code in _CODES.items() if isinstance(error, cls))


def from_rpc_error(error: grpc.RpcError, address: str) -> FedinlaError:
    code, cause = error.code(), printable(error.details() or "")
    for cls, known in _CODES.items():
        if code == known:
            return cls(cause)
    if code == grpc.StatusCode.RESOURCE_EXHAUSTED and "larger than max" in cause:
        return RefusalError(f"A message is over the size limit ({cause}).")
    for sign, meaning in _HANDSHAKES.items():
        if sign in cause:
            return UnavailableError(meaning.format(address), f"({cause})")
    return UnavailableError(
        f"No answer from the coordinator at {address}. Check that it is running and that this machine can reach it.",
        f"({cause})",
    )
