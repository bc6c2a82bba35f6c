"""The set samplers, on plain arrays; nothing here knows PyMC or xarray."""
