"""Unknown functions inside an equation, for any method that can evaluate a spline.

A function is a cubic spline (`basis`), whose weights have a Gaussian process's covariance
(`weight_covariance`). The weights are parameters like any others, but their coordinates are
measured from where a Gaussian approximation of the likelihood (`stand_in`) expects them
(`weight_prior`). That integrates them out, as far as modes and samplers are concerned.
`function_set` gathers these for one model. `climbing` fits them on given bases, and `learning`
chooses those.
"""
