"""What a Solution hands to the drawings and to the page."""
