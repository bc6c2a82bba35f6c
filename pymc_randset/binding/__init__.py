"""The link between stored sets and a model, for every question that takes both."""
