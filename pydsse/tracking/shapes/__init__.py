"""What `tracking` expects of the loads when few of them have a live meter.

`record` keeps the last weeks of the loads' readings. `fitting` makes daily shapes of them, with
`levels` and `together`. `sources` reads one time's forecast off those shapes or off the user's own
table, and `ports` completes it for every load. `keeper` does all this as the reports arrive.
"""
