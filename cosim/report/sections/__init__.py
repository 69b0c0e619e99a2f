"""The sections of the pages. Each function takes a saved result and says what to show of it."""
