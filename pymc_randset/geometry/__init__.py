"""One drawn set: a member, its lowest point, a function's range. Nothing here is random."""
