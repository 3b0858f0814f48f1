"""Initial-value problems, calibrated by integrating them."""
