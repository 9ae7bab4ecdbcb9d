"""What states radiate: patterns, lobes, prephase layouts, and their plots."""
