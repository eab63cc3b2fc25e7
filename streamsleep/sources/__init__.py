"""Where samples come from. Each source yields Chunks."""
