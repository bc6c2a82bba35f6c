"""The evidence of a model, written as random constraints on plain arrays.

Each prior and each row of readings is a *source*: it makes one latent draw, which allows some
parameter values and forbids the rest. The samplers see a model only in this form. Read in this
order:

- `problem`: all the sources of a model, and the layout of the arrays that the samplers share.
- `laws`: the distribution of one source's latent draw. `loops` has its compiled inner loops.
- `rows`: the constraints of one observed variable. `counted` and `order` are two special kinds of
  row, for repeated readings and for ordered coordinates.
- `steps` and `curvature`: the lengths of a problem's finite differences and search steps, and how
  fast its gradients change.
- `curve` and `inverse`: tabulated cdfs, and quantiles found by search.
"""
