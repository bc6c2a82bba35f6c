"""Round sets: the part of a box where a log-likelihood reaches some level."""
