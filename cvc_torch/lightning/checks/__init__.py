"""Refusing set-ups in which the library would not see what the module trains on."""
