"""The scikit-learn surface: validate, assemble, delegate."""
