"""Models that differ from what their factory built: by ``extend=``, or by the user's own hand."""
