"""A study on a feeder: its resources, objective and limits as a problem, and its setpoints as OpenDSS sees them."""
