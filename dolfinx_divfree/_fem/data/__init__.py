"""What a user gives: boundary conditions and sources."""
