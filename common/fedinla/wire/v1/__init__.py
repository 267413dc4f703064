"""Stubs generated from proto/fedinla/v1 by proto/generate."""
