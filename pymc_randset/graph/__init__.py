"""PyTensor graphs: batched evaluation, and tail probabilities that stay accurate."""
