"""From a sampler's own sets to the named bounds and members that are stored.

Read it in the order of the work. `report` describes each piece of a set in plain arrays, block by
block. `assemble` joins the pieces into sets and names the variables. `store` labels the result
and adds it to the inference data.
"""
