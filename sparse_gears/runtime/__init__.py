"""What every layer shares: errors, types, memory and threads."""
