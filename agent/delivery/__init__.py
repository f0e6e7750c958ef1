"""From a closed snapshot to the collector's acknowledgement. Importing this loads no MQTT."""
