"""Named quantities and their priors, as one flat vector."""
