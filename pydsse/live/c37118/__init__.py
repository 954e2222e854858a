"""The frames of IEEE C37.118.2, in which PMUs and concentrators send synchrophasors."""
