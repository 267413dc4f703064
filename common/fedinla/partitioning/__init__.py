"""Splits one table, and the latent field with it, along the graph of an effect (the paper's section 5).

Only `split` and `files` touch rows. The inference methods import the rest, so this file imports nothing.
"""
