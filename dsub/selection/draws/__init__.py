"""Choosing rows at random, with known probabilities."""
