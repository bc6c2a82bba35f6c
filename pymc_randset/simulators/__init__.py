"""Expensive simulators: their runs, and the emulators that stand for them in a graph.

Start with `simulator`, the public class. Its `runs` come from a `store` or are made by `launch`,
and it exchanges them with the user as `tables`. `gaussian_process` fits runs, and its result is an
`emulator`, which the graph evaluates through `operation`. Which runs to make is decided in the
folder `refinement`.
"""
