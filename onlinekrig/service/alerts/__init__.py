"""Alerts: rules are evaluated to findings, findings that last open and close alerts, and an outbox tells of each."""
