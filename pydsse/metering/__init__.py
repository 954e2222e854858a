"""Meters, their equations, plans, arrival schedules, placement and observability."""
