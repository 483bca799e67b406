"""Capacity planning: a hospital's demand and supply week by week, and what they lead to."""
