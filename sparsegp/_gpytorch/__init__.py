"""All that serves FSEG on a user's own GPyTorch model: its objectives, and the search inside it."""
