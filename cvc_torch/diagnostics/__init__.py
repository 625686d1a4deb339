"""The checks of a study that give its notes and warnings."""
