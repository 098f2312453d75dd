"""Choosing rows without their responses, and taking the responses back."""
