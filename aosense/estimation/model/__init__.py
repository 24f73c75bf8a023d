"""The frames that a bench would record, and their derivatives in its parameters."""
