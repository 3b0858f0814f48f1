"""Many runs of any problem, with parameters that are shared, pooled or each run's own."""
