"""Pictures and volumes."""
