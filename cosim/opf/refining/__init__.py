"""From any setpoints to a dispatch that meets the limits on the exact network."""
