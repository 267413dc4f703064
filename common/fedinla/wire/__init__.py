"""What coordinator and members share: the contract, its encoding, certificates and limits."""

import os

# gRPC's core writes its own lines to stderr, such as one for each refused handshake. They would break the JSON logs
# and repeat what our errors say. It reads this when it loads.
os.environ.setdefault("GRPC_VERBOSITY", "NONE")
