"""The surface, its reflections and the beams asked of it. Nothing here touches a device."""
