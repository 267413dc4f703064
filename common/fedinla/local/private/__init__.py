"""Private effects, integrated out at the site.

A term's coefficients are u = L(θ) v with v standard normal, so each component of v is one scalar *level* with one node
for each group, and an sd near 0 or a correlation near 1 leaves the algebra well conditioned.
"""
