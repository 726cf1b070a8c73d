"""Systems whose motion is simulated on the spot."""
