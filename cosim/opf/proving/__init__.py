"""Closing the gap between a dispatch and the lower bound."""
