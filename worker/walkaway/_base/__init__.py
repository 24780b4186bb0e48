"""What every layer may use. Nothing here knows OAuth or jobs."""
