"""Rules that combine random sets."""
