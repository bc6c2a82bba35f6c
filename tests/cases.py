"""Models with independent answers, and a cheap way to get their clouds."""
