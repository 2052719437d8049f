"""Files: tables of numbers as other programs write them, and the HDF5 format of saved results."""
