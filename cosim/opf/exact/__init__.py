"""The exact problem made ready for arithmetic: its power flow, its limits and their derivatives."""
