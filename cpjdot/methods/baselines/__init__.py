"""The methods that CP-JDOT is compared with, and their shared parts."""
