"""What a fit leaves behind: predictions, posteriors and diagnostics."""
