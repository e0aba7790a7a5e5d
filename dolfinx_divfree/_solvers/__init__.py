"""The direct method, the iterations, and the choice between them."""
