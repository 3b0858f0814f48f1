"""The interface between a method and everything that serves all methods."""
