"""Small helpers that know nothing of surfaces."""
