"""The link between stored sets and a model, for every question that takes both.

Between a fit and a question, the model may have been given new data, relabelled, changed by
``pm.do`` or built again. This folder finds out what changed, and whether the sets still apply. A
good order of reading is:

- `record` is what a result remembers of its model, and `signatures` is the part that describes the
  priors.
- `changes` compares a model with such a record.
- `binding` is what the rest of the package uses. It gives the model as it was fitted and as it is
  now, over the same coordinates. `views` and `order` are its parts.
- `held` warns of the parts of a prediction that do not follow its new inputs.
"""
