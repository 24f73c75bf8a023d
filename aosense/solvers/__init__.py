"""Phase retrieval on any linear operator."""
