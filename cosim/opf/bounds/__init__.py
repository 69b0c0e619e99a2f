"""Boxes that hold every operating point that meets the limits."""
