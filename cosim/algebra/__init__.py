"""Sparse linear systems, for every layer that solves one."""
