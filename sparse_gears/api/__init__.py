"""The public functions: they check the request and choose a route."""
