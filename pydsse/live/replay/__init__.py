"""Plays a recording or a simulation as PMUs and an MQTT broker."""
