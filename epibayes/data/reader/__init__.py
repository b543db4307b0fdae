"""A file to series of counts. It passes through bytes/, table/, dates/ and series/ in turn."""
