"""The physics-informed Gaussian process of Spitieris and Steinsland, solved exactly."""
