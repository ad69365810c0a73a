"""Who may use the API, how much, and the record of what they did. See docs/security.md."""
