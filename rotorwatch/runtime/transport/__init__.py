"""MQTT, TCP and UDP."""
