"""The steps of a fit that suit any problem: choosing starts, optimising, checks and sampling."""
