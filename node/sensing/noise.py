from sensemble.detectors.quiet import Fitter as Fitter  # SHIM
