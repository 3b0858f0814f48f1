"""The scikit-learn surface that every method's estimator inherits."""
