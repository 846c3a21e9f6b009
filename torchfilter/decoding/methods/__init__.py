"""A folder for each decoding method, with what only it uses."""
