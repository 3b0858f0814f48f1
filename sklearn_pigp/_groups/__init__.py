"""Fit many groups of any problem, with parameters that are shared, pooled or each group's own."""
