"""Pairs of a realisation and a control vector, and what gives them their values."""
