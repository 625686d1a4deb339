"""Metrics: functions of labels and scores, with their direction, range and influence."""
