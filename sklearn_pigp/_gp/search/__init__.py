"""Finding the mode of a physics-informed process, with its grid and its linearisation."""
