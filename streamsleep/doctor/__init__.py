"""The checks of `streamsleep doctor`. Each imports what it examines only as it runs, since that may be broken."""
