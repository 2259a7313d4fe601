"""Problems of 101 to 10,000 variables: `hybrid` beside methods that are made for such sizes."""
