"""Wire formats. Bytes go in; Chunks in µV come out, whose positions show what was lost. No I/O."""
