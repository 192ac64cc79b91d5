"""Many frames that share one geometry, one basis and one probe."""
