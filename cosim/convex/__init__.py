"""One plain sparse convex program, its central solvers, and the bound that any dual vector proves."""
