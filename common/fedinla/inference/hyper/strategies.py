"""The paper's ways to the marginals of the hyperparameters."""

from fedinla.inference.hyper.explorer import Explorer
from fedinla.inference.hyper.margin import Margin


def margins_by(strategy: str, explorer: Explorer) -> list[Margin]:
    raise NotImplementedError
