"""Proximal Atomic Coordination: atoms solve one convex program together, each talking to its neighbours."""
