"""What every command needs: flags, exit statuses, and a safe place to write."""
