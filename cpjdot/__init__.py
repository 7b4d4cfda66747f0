"""Small conformal prediction sets on a new domain, trained with optimal transport."""
