"""The only layer that touches the OpenDSS engine: load, extract, replay."""
