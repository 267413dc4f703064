"""Cuts the latent field into blocks along the graph of an effect (the paper's section 5). It sees no rows."""
