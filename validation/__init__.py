"""Checks of the product that are too long for the test suite."""
