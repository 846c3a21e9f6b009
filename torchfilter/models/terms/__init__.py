"""How a part holds, learns and calls the terms that the user gives it."""
