"""One `System`: its algebra, its realizations and the values of its transfer function."""
