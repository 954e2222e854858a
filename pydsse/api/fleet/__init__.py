"""One job on many feeders, each with a site file of its own."""
