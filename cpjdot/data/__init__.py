"""From files to a task: reading samples, matching classes, checking and splitting."""
