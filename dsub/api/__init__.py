"""The functions that users call. Arguments are checked here, once."""
