"""Readers of users' files. Each gives the right matrix or an `InputError` with the file, line and cause."""
