"""General numerical methods on batches of small problems. Nothing here knows of random sets."""
