"""From a sampler's own sets to the named bounds and members that are stored."""
