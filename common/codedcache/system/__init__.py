"""What server and client both ask of the machine. Nothing else in this package imports it."""
