"""From a table's stamps to intervals in UTC."""
