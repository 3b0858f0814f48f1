"""The joint Gaussian process that the equations imply, and the rows that enforce its laws."""
