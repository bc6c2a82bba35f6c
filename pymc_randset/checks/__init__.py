"""Checks of a model before it is fitted, and of whether its sources agree afterwards.

The two parts are independent. `model_check` is `rs.check_model`, which needs no draws. `agreement`
tests a fit for conflict between its priors, its readings and its noise. The checks of a sampler's
own accuracy are not here, but with that sampler.
"""
