"""Laws that learn from batch to batch."""
