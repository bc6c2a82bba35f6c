"""Matplotlib plots of random sets and of stored results. Each returns its axes.

`style` holds what they share. `bounds` draws one variable at a time, `plane` two together,
`predictive` the predictions against the readings, and `convergence` a convergence study.
"""
