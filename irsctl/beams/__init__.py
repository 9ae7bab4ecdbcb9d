"""From a request to states: beams, shaping, codebooks and prephase design."""
