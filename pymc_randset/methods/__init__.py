"""Run a sampler on a model, and judge the result: model and samplers in, `Drawn` out."""
