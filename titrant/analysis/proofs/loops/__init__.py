"""Proofs about a sampled loop as it ships: the plant under the controller that is exported."""
