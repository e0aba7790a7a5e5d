"""Vibration of an elastic solid that holds a fluid."""
