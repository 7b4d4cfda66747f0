"""Finding related samples, such as one patient's or identical ones, which must stay together."""
