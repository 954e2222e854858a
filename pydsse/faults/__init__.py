"""What can be wrong with a meter or with the case, and the network as it is with such faults."""
