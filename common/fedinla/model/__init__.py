"""The model that a study and a plan define: nodes, hyperparameters, priors and the public layout. It sees no rows."""

from fedinla.model.model import Model

__all__ = ["Model"]
