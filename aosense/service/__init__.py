"""The wire format, the server and the client."""
