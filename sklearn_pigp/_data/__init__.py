"""X and y, read into readings. No other layer knows what a table is."""
