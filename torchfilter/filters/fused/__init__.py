"""What `compile()` does. The modules beside `runner` use private parts of torch, and may fail."""
