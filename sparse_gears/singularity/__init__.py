"""Methods for ranks near the size: Newton's method at nodes, and a prescribed kernel."""
