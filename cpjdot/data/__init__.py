"""Reading, checking and splitting samples, and feeding them to training."""
