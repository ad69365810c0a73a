"""Signal logic with no network: detectors, rules, clock fits and file formats."""
