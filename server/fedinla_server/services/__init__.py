"""The three gRPC services. The gatekeeper has checked the caller and its role before any of them runs."""
