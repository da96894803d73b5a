"""The audits behind docs/start/choosing-a-rule.md."""
