"""The flexibility service provider (FSP): its portfolio, schedule, dispatch and scores."""
