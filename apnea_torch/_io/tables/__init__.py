"""Text, delimited tables and time stamps. Knows nothing of what they hold."""
