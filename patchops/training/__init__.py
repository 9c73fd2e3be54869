"""Training: scenes, simulated instruments, random problems, and one loop on PyTorch.

Restoring needs none of it.
"""
