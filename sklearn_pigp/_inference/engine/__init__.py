"""The transport's layers as compiled code. Importing `layer_sweeps` loads Numba."""
