"""What people read: the page, its figures, and the lines in the terminal."""
