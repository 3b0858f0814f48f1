"""Reads the user's X and y into arrays of numbers. No other layer handles a table.

`training` is the entry point for `fit`. It infers a `Layout`, which says how the tables are
arranged, and uses that to read `Readings` (the measured values) and a `Timeline` (each row's run,
time and signals). Later calls read their tables through the same layout.
"""
