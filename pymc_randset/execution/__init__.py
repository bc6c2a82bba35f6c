"""Where and how work runs: blocks on threads or workers, a black box's calls, and their count."""
