"""The `fedinla-coordinator` daemon. Not a Python API."""
