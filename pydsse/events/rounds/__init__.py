"""From reports that come at any time to snapshots, round after round."""
