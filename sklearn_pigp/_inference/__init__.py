"""Optimise, approximate or sample a log-density. Nothing here knows what it describes."""
