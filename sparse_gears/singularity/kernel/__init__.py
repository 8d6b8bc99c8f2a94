"""The kernel route: bound the rank by prescribing a kernel, which suits ranks near m at any size."""
