"""Checking a task before any long work, and describing it to the user."""
