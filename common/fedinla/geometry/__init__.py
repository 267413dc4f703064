"""Public geography: triangle meshes, neighbour graphs, and the files that they come from."""
