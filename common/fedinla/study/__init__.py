"""The study file: its keys, the formula language and priors."""

from fedinla.study.study import Study

__all__ = ["Study"]
