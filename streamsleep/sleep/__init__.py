"""What is measured of a scored night: its statistics, and its agreement with another scorer."""
