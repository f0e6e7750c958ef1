"""What both the agent and the collector need. Internal."""
