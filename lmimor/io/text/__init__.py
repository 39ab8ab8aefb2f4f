"""Matrix Market files, delimited text and TOML descriptions."""
