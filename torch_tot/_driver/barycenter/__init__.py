"""`barycenter`: the histogram that is nearest to several others."""
