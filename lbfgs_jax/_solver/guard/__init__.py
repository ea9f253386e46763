"""The guard around the tick, which finds units and checks every success."""
