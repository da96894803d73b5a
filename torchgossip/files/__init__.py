"""Opening what users bring: packing, encoding, separator, header and spelling. Importing this loads no pandas."""
