"""What solves under every constraint: the direct method, and choosing and stopping a method."""
