"""What ties steps together: stored energy, budgets, and counts of operations."""
