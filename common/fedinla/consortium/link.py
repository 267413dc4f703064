"""A connection to the coordinator, and how long to wait before trying a new one."""

import random
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

import grpc
from cryptography import x509
from google.protobuf.message import Message

from fedinla.errors import RefusalError
from fedinla.wire.addresses import Address
from fedinla.wire.certificates import Key
from fedinla.wire.channels import open_channel, route
from fedinla.wire.failures import UnavailableError, from_rpc_error
from fedinla.wire.limits import RESULT_BYTES, check_limit
from fedinla.wire.v1 import federation_pb2 as pb
from fedinla.wire.v1 import federation_pb2_grpc as rpc

T = TypeVar("T")

# For calls that only touch the store. Streams have no timeout: keepalives find a dead connection.
CALL_SECONDS = 120.0


class Link:
    """Make calls inside `calling()`, which turns gRPC's errors into ours."""

    def __init__(self, address: Address, authority: x509.Certificate, certificate: x509.Certificate, key: Key) -> None:
        self.address = address
        self.channel = open_channel(address, authority, certificate, key)
        self.membership = rpc.MembershipStub(self.channel)
        self.studies = rpc.StudiesStub(self.channel)
        self.participation = rpc.ParticipationStub(self.channel)
        self._closed = False

    def __enter__(self) -> "Link":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Also ends the calls that other threads have open."""
        self._closed = True
        self.channel.close()

    @contextmanager
    def calling(self) -> Iterator[None]:
        try:
            yield
        except grpc.RpcError as error:
            raise from_rpc_error(error, route(self.address)) from None
        except ValueError:
            if self._closed:
                raise UnavailableError("The connection to the coordinator was closed.") from None
            raise

    def proposal(self, study: str) -> pb.Proposal:
        with self.calling():
            return self.studies.GetProposal(pb.StudyId(id=study), timeout=CALL_SECONDS)

    def release(self) -> pb.Release:
        """The coordinator's."""
        return self._if_implemented(self.studies.GetRelease, pb.Empty()) or pb.Release()

    def sites(self) -> pb.Sites:
        if (sites := self._if_implemented(self.studies.ListSites, pb.Empty())) is None:
            raise RefusalError(
                "The coordinator runs an older release, which cannot list the sites. Ask its operator to upgrade it, "
                "or for the output of `fedinla-coordinator members`. You can submit studies all the same."
            )
        return sites

    def change_key(self, request: pb.SigningRequest) -> pb.Certificate:
        if (certificate := self._if_implemented(self.membership.ChangeKey, request)) is None:
            raise RefusalError(
                "The coordinator runs an older release, which cannot change a member's key. Ask its operator to "
                "upgrade it, or to revoke you and invite you again. Your key is unchanged."
            )
        return certificate

    def _if_implemented(self, call: Callable[..., T], request: Message) -> T | None:
        with self.calling():
            try:
                return call(request, timeout=CALL_SECONDS)
            except grpc.RpcError as error:
                if error.code() != grpc.StatusCode.UNIMPLEMENTED:
                    raise
                return None

    def result(self, study: str) -> bytes:
        parts, size = [], 0
        with self.calling():
            for chunk in self.studies.GetResult(pb.StudyId(id=study)):
                parts.append(chunk.data)
                size += len(parts[-1])
                check_limit(size, RESULT_BYTES, "bytes in the result")
        return b"".join(parts)


class Backoff:
    """Growing waits, with jitter so that sites do not all return to a restarted coordinator at once."""

    FIRST_SECONDS = 0.2
    LONGEST_SECONDS = 30.0

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self._ceiling = self.FIRST_SECONDS

    def next(self) -> float:
        seconds = random.uniform(self._ceiling / 2, self._ceiling)
        self._ceiling = min(1.6 * self._ceiling, self.LONGEST_SECONDS)
        return seconds
