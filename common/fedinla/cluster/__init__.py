"""A Dask cluster, and the points' factorisations on it. Nothing here touches rows, so a coordinator may use it.

Dask pickles what it sends, in both directions: whoever connects trusts the scheduler and its workers, and they it.
"""
