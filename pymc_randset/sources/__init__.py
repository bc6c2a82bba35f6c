"""Evidence as random constraints, on plain arrays."""
