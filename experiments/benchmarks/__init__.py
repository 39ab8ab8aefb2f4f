"""Measurements of accuracy, time and memory, beside other methods and programs."""
