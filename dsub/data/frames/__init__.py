"""Tables that Python hands over: frames, queries and streams."""
