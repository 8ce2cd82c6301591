"""A seeded population of machines and situations, on which controllers are held against K0."""
