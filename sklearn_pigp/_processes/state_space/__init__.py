"""Processes of one input, solved in linear time by a Kalman filter."""
