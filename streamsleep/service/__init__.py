"""The long-running parts: the run loop, the embedded broker, the web server and the fleet."""
