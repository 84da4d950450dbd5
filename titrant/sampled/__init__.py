"""A sampled controller and its operations, as symbols."""
