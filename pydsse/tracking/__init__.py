"""The method `tracking`: a Kalman filter on the loads, in an exact form and on cliques."""
