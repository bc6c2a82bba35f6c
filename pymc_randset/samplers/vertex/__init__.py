"""``method="vertex"``: the true sets, by a Markov chain over their corners."""
