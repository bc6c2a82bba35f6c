"""Read a PyMC model and its draws into the plain arrays and functions that the samplers take.

A free variable is *set-valued* if its prior is a random set, and *precise* if its prior is an
ordinary distribution. The *pilot draws* are those of ``pm.sample``. A good order of reading is:

- `structure` sorts the variables by role and lays the free ones out as one vector, and `scope`
  refuses the models that the samplers would misread.
- `forward` evaluates a part of the model at a batch of such vectors.
- `rows` and `likelihood` read the data as row evidence and as likelihood evidence.
- `draws` checks that the pilot draws belong to the model, and `fit` joins the two into a `Problem`.
- `rewriting` first brings other models into that form, with the help of `inversion`, `missing` and
  `added`.
- `variables` and `targets` prepare the quantities whose bounds are to be reported.
"""
