"""How good a model is on one device, as Menghini et al. 2021 (Sleep 44, zsaa170) ask. Needs no torch or SciPy."""
