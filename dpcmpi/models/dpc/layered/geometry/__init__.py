"""Where the layers' knots lie, and which of them each row reaches."""
