"""Where live readings come from: PMUs, MQTT brokers and folders."""
