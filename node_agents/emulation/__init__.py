"""What all emulators share: a sample clock, a faulty link and a body to measure."""
