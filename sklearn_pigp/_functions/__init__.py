"""Unknown functions inside an equation, for any method that can evaluate a spline.

A function is a cubic spline (`basis`), whose weights have a Gaussian process's covariance
(`covariance`). The weights are parameters like any others, but their coordinates are measured from
where a Gaussian approximation of the likelihood (`stand_in`) expects them (`weight_prior`). That
integrates them out, as far as modes and samplers are concerned. `functions` gathers these for one
model, and `learning` fits them.
"""
