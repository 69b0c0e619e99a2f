"""Optimal power flow: valid boxes, the McCormick relaxation, refinement, and the proof of the gap."""
