"""The pieces of Monte Carlo on populations, from which the samplers are put together.

A *particle* is one state of a Markov chain, and a whole batch of them is moved at once so that one
call of the model serves them all. Nothing here knows what the states mean. Read in this order:

- `kernel`: the interface of a Markov kernel, and the Metropolis test;
- `metropolis`: the kernel for states whose density is known, with `proposals` and `adaptive`;
- `settling`: the loop that moves particles until their distribution stops changing;
- `weights` and `tempering`: importance weights, and the loop of sequential Monte Carlo.

The samplers share these pieces and not one loop, because they differ in what they need. Fits weigh
their pilot draws once and keep them in order, so that R-hat still means something. Rare events
follow an adaptive path and take their errors from the particles' ancestry.
"""
