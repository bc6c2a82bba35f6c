"""Whether the sources of a fit agree: each prior with the readings, and the rows with their noise.

Dempster's rule renormalises any conflict away, so sources that contradict each other give narrow
bounds in a place that neither supports. 1 - K cannot show it, because it falls with every row.
"""
