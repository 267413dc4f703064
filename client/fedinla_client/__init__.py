"""What a member runs: the `fedinla` command and the site daemon. Not a Python API."""
