"""What to do about a fit: profiles, comparisons, missing terms and the next readings.

Everything here works through the problem's interface, and so serves every method.
"""
