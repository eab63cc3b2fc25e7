"""Files: recordings, hypnograms, exports, and writing them safely."""
