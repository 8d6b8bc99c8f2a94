"""Whether P is singular in any units, what is at fault if it is, and how far it is from that if not."""
