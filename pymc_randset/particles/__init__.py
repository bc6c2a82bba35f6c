"""The pieces of Monte Carlo on populations that the samplers are put together from."""
