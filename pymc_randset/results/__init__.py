"""Drawn sets as they are stored in the inference data, and what their checks found.

This is where the samplers, which write results, meet the questions, which read them. Read `storage`
first, beside ``docs/reference/format.md``. `findings` has the small types with which a result
describes itself.
"""
