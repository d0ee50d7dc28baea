"""The running service: config, MQTT, tasks, store and metrics. Internal."""
