"""What is learned: the shared basis, the heads and their spread."""
