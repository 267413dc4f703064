"""Asks the standard gRPC health service, which like every service needs a certificate."""

from datetime import timedelta

import grpc
from grpc_health.v1 import health_pb2, health_pb2_grpc

from fedinla.wire.addresses import Address
from fedinla.wire.certificates import Role, new_key
from fedinla.wire.channels import open_channel, route
from fedinla.wire.failures import UnavailableError, from_rpc_error
from fedinla_server.home import Home


def check_health(home: Home, address: Address) -> None:
    key = new_key()
    certificate = home.authority.certify_client("operator", Role.COORDINATOR, key.public_key(), timedelta(minutes=5))
    with open_channel(address, home.authority.certificate, certificate, key) as channel:
        try:
            reply = health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest(), timeout=10)
        except grpc.RpcError as error:
            raise from_rpc_error(error, route(address)) from None
    if reply.status != health_pb2.HealthCheckResponse.SERVING:
        raise UnavailableError(f"The coordinator at {address} is shutting down, or its store is corrupt. See its log.")
