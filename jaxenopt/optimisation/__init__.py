"""A run is a task, a record and a method. The modules at this level are the ways in."""
