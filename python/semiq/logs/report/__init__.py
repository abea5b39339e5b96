"""The web page about a fit."""
