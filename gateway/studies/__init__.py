"""Running a study: protocols, the check before recording, and live figures."""
