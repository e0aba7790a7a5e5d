"""Reading a user's meshes and scans, on one rank."""
