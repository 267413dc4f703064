"""Federated INLA: the pooled Bayesian posterior from sites that share only summaries."""
