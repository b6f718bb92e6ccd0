"""What a transformed model adds to the weak form: its terms, their upwinding, a pressure."""
