"""Saved queries, and the alerts that their thresholds raise."""
