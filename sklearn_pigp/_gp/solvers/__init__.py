"""The exact likelihood of a physics-informed process, by dense matrices or by a filter."""
