"""Who may use the bus: accounts, their topic rights, enrolment and certificates. See docs/security.md."""
