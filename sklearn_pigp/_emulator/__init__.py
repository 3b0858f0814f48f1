"""Kennedy and O'Hagan's method, which calibrates a simulator through an emulator of it."""
