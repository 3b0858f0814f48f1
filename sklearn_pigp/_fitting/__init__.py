"""What any problem gets when it is fitted: starts, climbs, checks and sampling."""
