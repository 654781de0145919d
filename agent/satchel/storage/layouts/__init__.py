"""The record that stores each working struct. After renaming a field, give its stored name here as a keyword."""
