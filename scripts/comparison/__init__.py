"""The audits behind docs/choosing-a-rule.md."""
