"""What is wrong with whole devices, from a whole recording.

A device's series is held against what the other meters say of it. That shows a stuck channel, a
wrong clock, a wrong sign and voltages in another order, even while taps and loads are unknown.
"""
