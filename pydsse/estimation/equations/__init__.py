"""The equations of a network and its meters, and how they respond to the loads."""
