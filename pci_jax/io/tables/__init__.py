"""What the columns of a plain table mean, whichever format holds them."""
