"""Optimal dispatch for OpenDSS feeders, checked in OpenDSS, with a proven gap."""
