"""Stand-ins for real equipment, written from each project's docs and source and not from our presets."""
