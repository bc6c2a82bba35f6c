"""Where and how work runs: blocks on threads or workers, a black box's calls, and their count.

Nothing here knows of random sets. A good order of reading is:

- `runner` is the context of one public call, and owns all the rest.
- `traits` says what may be assumed of a model, such as whether two threads may call it at once.
- `blocks` maps work over blocks. `dispatch` spreads a black box's single calls instead.
- `workers` hands the tasks of both to an executor, and copes with the loss of a worker.
- `counts` tallies the model's calls and other events, and `display` is the progress bar.
"""
