"""The McCormick relaxation over the boxes, as one convex program."""
