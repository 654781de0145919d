"""Topics of records behind one interface, on Kafka or in one SQLite file."""
