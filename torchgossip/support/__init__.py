"""What every part of the package may use: argument checks, seeds, memory, parameter layout and spectra."""
