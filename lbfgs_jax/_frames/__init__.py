"""What methods share: their protocol, three frames, and the searches of those frames."""
