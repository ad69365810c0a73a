"""Who may use the bus: accounts, their topic rights, enrolment and certificates."""
