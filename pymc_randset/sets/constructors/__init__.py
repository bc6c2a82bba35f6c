"""The cdf bounds of a p-box, from a family, summary statistics or a table."""
