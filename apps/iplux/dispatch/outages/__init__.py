"""Which outages a dispatch must survive, and what each does to the flows of the whole grid."""
