"""The disk store: a polynomial as blocks of rows, for inputs that exceed memory."""
