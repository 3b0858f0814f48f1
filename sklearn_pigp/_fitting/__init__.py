"""Strategy: where to search, what to refine, and what to check."""
