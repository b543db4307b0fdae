"""From a table with two dates a row, or from successive releases, to a reporting triangle."""
