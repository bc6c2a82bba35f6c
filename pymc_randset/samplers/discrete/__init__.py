"""``method="discrete"``: sets as subsets of the cloud."""
