"""The mathematics of `PatchCascade`: its grids, its weights, and its network."""
