"""One plain record for each method, behind one interface."""
