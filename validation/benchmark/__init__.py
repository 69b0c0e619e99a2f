"""cosim beside the tools that people would use instead. See docs/speed.md."""
