"""The states of a study."""

from fedinla.wire.v1 import federation_pb2 as pb

ENDED = (pb.STATE_FINISHED, pb.STATE_FAILED, pb.STATE_CANCELLED)


def state_name(state: "pb.State.ValueType") -> str:
    """As `status`, logs and metrics spell it."""
    return pb.State.Name(state).removeprefix("STATE_").lower()
