"""Connect a plant's MQTT topics or OPC UA nodes to an estimator, as a client of the HTTP API."""
