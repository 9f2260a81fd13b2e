"""The service: HTTP, MQTT and the live page, over a durable log."""
