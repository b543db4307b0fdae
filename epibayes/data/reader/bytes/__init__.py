"""A path, an address or a stream to UTF-8 or to a workbook's bytes."""
